import { expect, test } from "vitest";
import { compile } from "./support/compiler.js";

const PRELUDE = `
import { And, bool, bytes, date, Eq, Field, Gt, Has, In, type Input, int, int64, json, type Key, labels, Like, Match, MaxDetail, model, Not, open, Or, type Predicate, real, type Row, Selector, text } from "modelwatch";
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
const loose = await open("file.db", { readonly: true });
for (const M of Object.values(loose.models)) loose.list(M, { predicate: Eq("any", 1), sort: ["-any"] })[0]?.any;
{ await using other = await open(":memory:", []); using tx = await other.begin(); }
const Wide = model("Wide", { id: text("pk"), ${Array.from({ length: 59 }, (_, n) => `f${n}: int("index")`).join(", ")} });
const wide = db.getOrThrow(Wide, "");
db.count(Wide, Gt("f58", Field("f0")));
`;

const BAD = [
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
];

const compiled = compile(
  Object.fromEntries([
    ["good", PRELUDE + GOOD],
    ...BAD.map(([code], at) => [`bad${at}`, PRELUDE + code]),
  ]),
);

test("rows, inputs, keys and events have the types that the tags say", () => {
  expect(compiled.errors("good")).toEqual([]);
});

test.each(BAD)("%s does not compile", (code, message) => {
  const errors = compiled.errors(`bad${BAD.findIndex(([it]) => it === code)}`);
  expect(errors).toEqual([expect.stringContaining(message)]);
});

test("a row of 60 fields hovers as a plain object type", () => {
  const members = Array.from({ length: 59 }, (_, n) => `f${n}: number;`).join(" ");
  expect(compiled.typeOf("good", "wide")).toBe(`{ id: string; ${members} }`);
});

test("every export has a doc comment", () => {
  expect(compiled.undocumented()).toEqual([]);
});
