import { expect, test } from "vitest";
import { compile } from "./support/compiler.js";

const PRELUDE = `
import { And, bool, bytes, control, date, Eq, Field, Gt, Has, In, type Input, int, int64, json, type Key, labels, Like, Match, MaxDetail, model, Not, open, Or, type Predicate, real, relate, type Row, Selector, text } from "modelwatch";
import { keyOf } from "modelwatch";
import * as v from "valibot";
import { z } from "zod";
interface Disk { size: number }
const Host = model("Host", { id: text("pk"), name: text("index(name)") });
const VM = model("VM", {
  id: text("pk"), host: text("key, fk(Host +must +cascade)"), name: text("key"), cpu: int().default(1),
  load: real().nullable(), disks: json<Disk[]>("d1").default([]), roles: json<("a" | "b")[]>("const, d2").default([]),
  revision: int("incremented"), labels: labels(), temp: bool("-"),
});
const db = await open(":memory:", [Host, VM]);
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
function same<A, B>(..._: Same<A, B> extends true ? [] : [never]) {}
async function* arriving() { yield { id: "h", name: "n" }; }
`;

const GOOD = `
same<Row<typeof VM, 0>, { id: string; host: string; name: string; cpu: number; load: number | null; revision: number; labels: Record<string, string> }>();
same<Row<typeof VM>["disks"], Disk[]>();
same<Input<typeof Host>, { id: string; name: string }>();
const Log = model("Log", { id: int64("pk"), at: date("now"), raw: bytes(), short: text("d0") }, { defaultDetail: 3 });
same<keyof Row<typeof Log, 2>, "id" | "short">();
same<Input<typeof Log>, { raw: Uint8Array; short: string; id?: bigint; at?: Date }>();
const Pair = model("Pair", { id: text("pk(a;b)"), a: int(), b: text(), c: text("virtual").as("b") });
const key: Key<typeof Pair> = { a: 1, b: "x" };
same<Row<typeof Pair>["c"], string | null>();

const vm = await db.insert(VM, { host: "h", name: "n", temp: true });
await db.update(VM, vm, Eq("revision", vm.revision));
await db.upsert(VM, vm);
await db.update(VM, { host: "h", name: "n", cpu: 2 });
for (const row of db.list(VM)) await db.update(VM, { ...row, cpu: 3 });
db.get(VM, vm)?.disks[0]?.size;
db.list(VM, { detail: MaxDetail, sort: ["name", "-cpu"] })[0]?.roles;
const terms: Predicate<typeof VM>[] = [Gt("cpu", Field("load")), Eq("load", null), Has("roles", "a"), Has("disks", { size: 1 })];
db.count(VM, And(...terms, Or(), Not(Like("name", "a%")), In("cpu", [1, 2]), In("id", []), Match({ a: "b" }), Selector("a")));
const count: number = await db.transaction((tx) => tx.transaction((inner) => inner.insertMany(Host, [])));
db.watch([Host, VM], (e) => e.kind === "VM" && e.action === "updated" && e.updated.cpu, { predicate: Eq("name", "x") });
db.watch(VM, { updated: (e) => e.model.cpu - e.updated.cpu });
for await (const e of db.changes(VM)) if (e.action !== "parity") e.model.disks;
db.watch(VM, (e) => e.model.cpu, { detail: 0 });
for await (const e of db.changes(VM, { detail: 1 })) if (e.action !== "parity") e.model.disks;
await db.reconcile(Host, (async function* () { yield* db.list(Host); })());
const joined = db.query("").as({ vm: VM, n: int(), note: text().nullable() }).one();
same<typeof joined, { vm: Row<typeof VM>; n: number; note: string | null }>();
function mirror<M extends import("modelwatch").Model>(m: M, use: (row: Row<M>) => void) {
  db.watch(m, { created: (e) => use(e.model), updated: (e) => use(e.updated) });
  for (const row of db.find(m, { detail: MaxDetail })) [db.get(m, row), db.update(m, row)];
}
const Job = model("Job", {
  id: text("pk"), name: text("key"), phase: text().oneOf("a", "b").default("a"), last: text().nullable().oneOf("a"),
  spec: json("d1").check(z.object({ size: z.number().default(1) })), tags: json().nullable().check(v.array(v.string())),
});
same<Row<typeof Job>, { id: string; name: string; phase: "a" | "b"; last: "a" | null; spec: { size: number }; tags: string[] | null }>();
db.count(Job, And(Eq("phase", "b"), Eq("id", keyOf(Job, { name: "n" })), vm.name ? Like("name", vm.name) : And()));
async function copy<M extends import("modelwatch").Model>(m: M): Promise<Row<M, 0>[]> {
  const whole: Row<M>[] = db.list(m, { detail: MaxDetail, predicate: Eq("id", "x") as Predicate<M> });
  await db.reconcile(m, whole);
  for (const row of whole) await db.upsert(m, row);
  for (const row of db.list(m)) await db.update(m, row);
  return db.list(m);
}
const loose = await open("file.db", { readonly: true });
for (const M of Object.values(loose.models)) loose.list(M, { predicate: Eq("any", 1), sort: ["-any"] })[0]?.any;
{ await using other = await open(":memory:", []); using tx = await other.begin(); }
const Wide = model("Wide", { id: text("pk"), ${Array.from({ length: 59 }, (_, n) => `f${n}: int("index")`).join(", ")} });
const wide = db.getOrThrow(Wide, "");
db.count(Wide, Gt("f58", Field("f0")));

db.watch(VM, { created: (e) => same<keyof typeof e.model, keyof Row<typeof VM, 0>>() }, { detail: 0 });
db.watch(VM, (e) => e.action === "updated" && e.updated.disks, { detail: 1 });
for await (const e of db.changes(VM, { detail: 1 })) if (e.action !== "parity") e.model.disks;
const Tagged = model("Tagged", { id: text("pk"), tags: json<string[]>("index") });
same<Row<typeof Tagged>["tags"], string[]>();
db.count(Tagged, Has("tags", "a"));
const written: number = (await db.insertMany(Host, arriving())) + (await db.upsertMany(Host, arriving()));
(await db.reconcile(Host, arriving())).deleted;
`;

const CONTROLLERS = `
const Deployment = model("Deployment", { uid: text("pk"), spec: json<{ replicas: number }>("d1") });
const ReplicaSet = model("ReplicaSet", { uid: text("pk"), owner: text().nullable() });
declare const cluster: { synced(): Promise<void> };
declare function cleanUp(key: string): Promise<void>;
declare function bringAbout(row: Row<typeof Deployment>, signal: AbortSignal): Promise<void>;
const controller = control(
  db,
  Deployment,
  async ({ key, row, signal }) => {
    if (!row) return cleanUp(key);
    await bringAbout(row, signal);
    return { again: 60_000 };
  },
  { concurrency: 4, related: [relate(ReplicaSet, (set) => set.owner)], after: cluster.synced() },
);
const waiting: number = controller.stats.waiting;

await using vms = control(db, VM, ({ key, row, last }) => {
  same<typeof key, string>();
  same<typeof row, Row<typeof VM> | undefined>();
  same<typeof last, Row<typeof VM, 1> | undefined>();
}, {
  detail: 1,
  predicate: Gt("cpu", 1),
  when: (e) => e.model.disks.length !== e.updated.disks.length,
  error: (error, key) => same<typeof key, string | undefined>(),
  related: [
    relate(Host, (host) => ({ host: host.id, name: "web" }), { predicate: Eq("name", "x") }),
    relate(Host, (host) => db.list(VM, { predicate: Eq("host", host.id) }).map((vm) => vm.id)),
    relate(Host, (host) => (host.name ? [host.id, null] : host.id)),
    relate(VM, (vm) => vm.roles, { detail: 2 }),
    relate(Host, () => null),
  ],
});
vms.enqueue({ host: "h", name: "n" });
const Log = model("Log", { id: int64("pk") });
control(db, Log, ({ key }) => same<typeof key, bigint>()).enqueue(1n);
`;

const BAD = [
  ['text<"A" | "B">()', "write text().oneOf('A', 'B')"],
  ['text("fk(Host.id +must)")', "write fk(Host)"],
  ['db.count(VM, And(Gt("cpu", 1), undefined))', "write wanted ? Eq(…) : And()"],
  ['And(Eq("name", "a"), Date.now() ? Gt("cpu", 1) : undefined)', "write wanted ? Eq(…) : And()"],
  ["db.page(VM, { after: null })", "for the first page pass undefined"],
  ['db.insert(model("J", { id: text("pk").oneOf("a") }), { id: "b" })', `'"b"' is not assignable`],
  ['keyOf(VM, { host: "h" })', "is not assignable"],
  ['text("pk, indx")', "not a tag for this type of field: indx"],
  ['text("fk(Host +casade)")', "not a tag for this type of field: fk(Host +casade)"],
  ['bool("pk")', "not a tag for this type of field: pk"],
  ['json<Disk>("d11")', `'"d11"' is not assignable`],
  ['db.list(VM, { predicate: And(Gt("cpu", 1), Eq("nmae", "x")) })', `'"nmae"' is not assignable`],
  ['db.count(VM, Eq("cpu", "4"))', `'"4"' is not assignable`],
  ['db.count(VM, In("cpu", ["4"]))', `'"4"' is not assignable`],
  ['Eq("cpu", undefined)', "'undefined' is not assignable"],
  ['db.count(VM, Like("cpu", "4"))', `"cpu"`],
  ['db.count(VM, Gt("cpu", Field("name")))', `"name"`],
  ['db.count(VM, Has("roles", "c"))', `"c"`],
  ['db.count(Host, Match({ a: "b" }))', "a labels() field"],
  ['db.watch([Host, VM], {}, { predicate: Gt("cpu", 1) })', `"cpu"`],
  ['db.list(VM, { sort: ["-cpus"] })', `'"-cpus"' is not assignable`],
  ["db.list(VM)[0]?.disks", "Property 'disks' does not exist"],
  ["db.list(VM, { detail: 1 })[0]?.roles", "Property 'roles' does not exist"],
  ["db.watch(VM, (e) => e.model.disks, { detail: 0 })", "Property 'disks' does not exist"],
  ["db.transaction((tx) => tx.insertMany(Host, (async function* () {})()))", "Iterable"],
  ['db.insert(VM, { host: "h" })', "Property 'name' is missing"],
  [
    'db.insert(VM, { host: "h", name: "n", cpu: "4" })',
    "Type 'string' is not assignable to type 'number'",
  ],
  ['db.insert(VM, { host: "h", name: "n", cpus: 4 })', "'cpus' does not exist"],
  ['db.get(VM, { host: "h" })', "is missing"],
  ['db.get(VM, "id")?.temp', "Property 'temp' does not exist"],
  ["db.watch(VM, (e) => e.model.disks, { detail: 0 })", "Property 'disks' does not exist"],
  [
    'for await (const e of db.changes(VM, { detail: 1 })) if (e.action === "created") e.model.roles',
    "Property 'roles' does not exist",
  ],
  ["db.watch(VM, {}, { detail: 10 })", "'10' is not assignable"],
  [
    'db.count(model("T", { id: text("pk"), tags: json<string[]>("index") }), Has("tags", 1))',
    '"tags"',
  ],
  ["db.transaction((tx) => tx.insertMany(Host, arriving()))", "AsyncGenerator"],
  ["db.transaction((tx) => tx.upsertMany(Host, arriving()))", "AsyncGenerator"],
  ["db.transaction((tx) => tx.reconcile(Host, arriving()))", "AsyncGenerator"],
  ["db.insertMany(VM, arriving())", "'host' is missing"],
  ["control(db, Host, () => {}, { related: [relate(VM, (vm) => vm.cpu)] })", "Relation<number>"],
  ["control(db, Host, () => {}, { related: [relate(VM, (vm) => [vm.cpu])] })", "Relation<number>"],
  [
    "control(db, VM, () => {}, { related: [relate(Host, ({ name }) => ({ name }))] })",
    "is missing",
  ],
  ["relate(VM, (vm) => vm.disks)", "Property 'disks' does not exist"],
  ['relate(Host, (host) => host.id, { predicate: Gt("cpu", 1) })', `"cpu"`],
  ["control(db, VM, ({ row }) => row.cpu)", "'row' is possibly 'undefined'"],
  ["control(db, VM, ({ last }) => last?.disks)", "Property 'disks' does not exist"],
  [
    "control(db, VM, () => {}, { when: (e) => e.updated.disks })",
    "Property 'disks' does not exist",
  ],
  ['control(db, Host, () => {}, { predicate: Gt("cpu", 1) })', `"cpu"`],
  ["control(db, VM, () => {}).enqueue(1)", "'number' is not assignable"],
];

const compiled = compile(
  Object.fromEntries([
    ["good", PRELUDE + GOOD],
    ["controllers", PRELUDE + CONTROLLERS],
    ...BAD.map(([code], at) => [`bad${at}`, PRELUDE + code]),
  ]),
);

test("rows, inputs, keys and events have the types that the tags say", () => {
  expect(compiled.errors("good")).toEqual([]);
});

test("a controller's work, events and relations have the types of their models", () => {
  expect(compiled.errors("controllers")).toEqual([]);
});

test.each(BAD)("%s does not compile", (code, message) => {
  const errors = compiled.errors(`bad${BAD.findIndex(([it]) => it === code)}`);
  expect(errors).toEqual([expect.stringContaining(message)]);
});

test("a mistyped field in a predicate is one line that lists the fields", () => {
  const at = BAD.findIndex(([code]) => code.includes("nmae"));
  const [error] = compiled.errors(`bad${at}`);
  expect(error).toMatch(/^line \d+: Argument of type '"nmae"' is not [^\n]*"name"[^\n]{0,100}$/);
});

test("a row of 60 fields hovers as a plain object type", () => {
  const members = Array.from({ length: 59 }, (_, n) => `f${n}: number;`).join(" ");
  expect(compiled.typeOf("good", "wide")).toBe(`{ id: string; ${members} }`);
});

test("every export has a doc comment", () => {
  expect(compiled.undocumented()).toEqual([]);
});

test("a store is disposable in a project that has neither Node's types nor a library for that", () => {
  const code = `import { open } from "modelwatch"; await using db = await open("a.db");`;
  expect(compile({ bare: code }, { types: [], lib: ["lib.es2022.d.ts"] }).errors("bare")).toEqual(
    [],
  );
});
