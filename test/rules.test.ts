import {
  And,
  DefinitionError,
  Eq,
  int,
  json,
  keyOf,
  model,
  open,
  text,
  ValidationError,
} from "modelwatch";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { Disk, file, Host, Item, inventory, store, VM } from "./support/harness.js";

describe("oneOf", () => {
  const Job = model("Job", { id: int("pk"), phase: text().oneOf("new", "done").nullable() });

  test("refuses other values in every write, and names the ones allowed", async () => {
    const db = await store([Job]);
    await db.insertMany(Job, [{ phase: "new" }, { phase: null }]);
    const bad = { id: 1, phase: "old" };
    for (const write of [
      db.insert(Job, { phase: "old" }),
      db.update(Job, bad),
      db.upsert(Job, bad),
      db.upsertMany(Job, [bad]),
      db.reconcile(Job, [bad]),
      db.updateWhere(Job, And(), { phase: "old" }),
    ].map((it) => it.catch((error) => error))) {
      expect(await write).toMatchObject({ name: "ValidationError", model: "Job", field: "phase" });
      expect((await write).message).toContain("Job.phase must be one of 'new', 'done', not 'old'");
    }
    expect(db.list(Job).map((job) => job.phase)).toEqual(["new", null]);
  });

  test("is no part of the file: a change migrates nothing, and older values can be found and deleted", async () => {
    const path = file();
    const tag = (id) => model("Tag", { id, n: int().default(0) });
    const [Before, After] = [tag(text("pk")), tag(text("pk").oneOf("a").check(z.string()))];
    const first = await open(path, [Before]);
    await first.insert(Before, { id: "z" });
    const { position } = first;
    await first.close();
    const db = await store([After], {}, path);
    expect([db.position, db.get(After, { id: "z" }).n, db.count(After, Eq("id", "z"))]).toEqual([
      position,
      0,
      1,
    ]);
    expect(await db.delete(After, "z")).toBe(true);
  });

  test.each([
    () => text().oneOf(),
    () => text().oneOf(["a"]),
    () => int().oneOf("a"),
    () => json().check({ parse() {} }),
    () => model("M", { id: int("pk"), a: text().default("c").oneOf("a") }),
    () => model("M", { id: int("pk"), a: int().check(z.number().min(1)).default(0) }),
  ])("a bad rule, or a default that breaks one, is refused (%#)", (define) => {
    expect(define).toThrow(DefinitionError);
  });
});

describe.each([
  [
    "zod",
    z.object({
      size: z.number().default(1),
      disks: z.array(z.object({ gb: z.number().min(1) })).default([]),
    }),
    z.string().trim(),
    z.string().refine(async () => true),
  ],
  [
    "valibot",
    v.object({
      size: v.optional(v.number(), 1),
      disks: v.optional(v.array(v.object({ gb: v.pipe(v.number(), v.minValue(1)) })), []),
    }),
    v.pipe(v.string(), v.trim()),
    v.pipeAsync(
      v.string(),
      v.checkAsync(async () => true),
    ),
  ],
])("check, with %s", (_, spec, trimmed, asynchronous) => {
  const M = model("M", {
    id: text("pk"),
    name: text("key").check(trimmed),
    spec: json().check(spec).default({}),
    note: text().check(trimmed).nullable(),
    later: text().nullable().check(asynchronous),
  });

  test("stores the schema's output, for a default and a key too", async () => {
    const db = await store([M]);
    const row = await db.insert(M, { name: " a ", spec: { extra: true }, note: null });
    const stored = { name: "a", spec: { size: 1, disks: [] }, note: null, later: null };
    expect(db.get(M, { name: "a" })).toEqual({ ...stored, id: keyOf(M, { name: " a" }) });
    expect((await db.insert(M, { name: "b" })).spec).toEqual(stored.spec);
    expect(await db.upsertMany(M, [row])).toBe(0);
  });

  test("makes one error of its issues, with their paths", async () => {
    const db = await store([M]);
    const spec = { size: "big", disks: [{ gb: 1 }, { gb: 0 }] };
    const error = await db.insert(M, { name: "a", spec }).catch((it) => it);
    expect(error).toBeInstanceOf(ValidationError);
    expect(error.message).toMatch(/^M\.spec\.size: .*; M\.spec\.disks\[1\]\.gb: /);
    expect(error).toMatchObject({ model: "M", field: "spec", key: { name: "a" } });
    expect(error.cause).toHaveLength(2);
  });

  test("refuses an asynchronous schema", async () => {
    const db = await store([M]);
    await expect(db.insert(M, { name: "a", later: "x" })).rejects.toThrow(/asynchronous/);
    expect(db.count(M)).toBe(0);
  });
});

test("keyOf gives the key that an insert will generate, so a child can be made first", async () => {
  const db = await inventory();
  const disk = { id: "d", vm: keyOf(VM, { host: "h1", name: "web" }) };
  await db.insert(VM, { host: "h1", name: "web" });
  expect((await db.insert(Disk, disk)).vm).toBe(db.list(VM)[0].id);

  const Pair = model("Pair", { id: text("pk(b;a)"), a: int(), b: text().default("x") });
  expect(keyOf(Pair, { a: 1 })).toBe((await (await store([Pair])).insert(Pair, { a: 1 })).id);
  const own = await db.insert(VM, { id: "own", host: "h1", name: "other" });
  expect(keyOf(VM, own)).toBe("own");
  expect(() => db.get(VM, { host: "h1" })).toThrow(/or host and name\. This one lacks name\./);
  expect(() => keyOf(VM, { host: "h1" })).toThrow(/needs host and name, and lacks name/);
  for (const M of [Host, Item]) expect(() => keyOf(M, {})).toThrow(/generates no keys/);
});

const web = { host: "h1", name: "web" };

test.each([
  ["a missing row", (db) => db.getOrThrow(Host, "h9"), { model: "Host", key: "h9" }],
  [
    "a missing row, by natural key",
    (db) => db.update(VM, { ...web, name: "x" }),
    { model: "VM", key: { ...web, name: "x" } },
  ],
  ["a duplicate", (db) => db.insert(Host, { id: "h1" }), { model: "Host", field: "id", key: "h1" }],
  [
    "a duplicate natural key",
    (db) => db.insertMany(VM, [{ ...web, id: "w" }]),
    { model: "VM", key: web },
  ],
  ["a failed guard", (db) => db.update(VM, { id: "v" }, Eq("cpu", 9)), { model: "VM", key: "v" }],
  [
    "a missing target",
    (db) => db.insert(Disk, { id: "d", vm: "x" }),
    { model: "Disk", field: "vm", key: "d" },
  ],
  [
    "a wrong value",
    (db) => db.upsert(VM, { id: "v", cpu: "2" }),
    { model: "VM", field: "cpu", key: "v" },
  ],
  [
    "a missing value",
    (db) => db.insert(Disk, { id: "d" }),
    { model: "Disk", field: "vm", key: "d" },
  ],
  [
    "a row given twice",
    (db) => db.reconcile(Host, [{ id: "h1" }, { id: "h1" }]),
    { model: "Host", key: "h1" },
  ],
  ["a mistyped field", (db) => db.count(VM, Eq("nmae", "x")), { model: "VM", field: "nmae" }],
  [
    "a wrong value in a predicate",
    (db) => db.count(VM, Eq("cpu", "x")),
    { model: "VM", field: "cpu" },
  ],
  [
    "a wrong value in raw SQL",
    (db) => db.execute("update VM set cpu = null"),
    { model: "VM", field: "cpu" },
  ],
  ["a model that is not there", (db) => db.count(Item), { model: "Item" }],
  ["a bad option", (db) => db.list(VM, { limit: 1 }), {}],
])("the error for %s carries what it is about, and no more", async (_, call, expected) => {
  const db = await inventory();
  await db.insert(VM, { ...web, id: "v" });
  const { name, ...carried } = await (async () => call(db))().catch((it) => it);
  expect([name.endsWith("Error"), carried]).toEqual([true, expected]);
});

test("an error of a bulk write names the row by what it was given", async () => {
  const db = await inventory();
  await expect(db.reconcile(VM, [web, web])).rejects.toThrow("host 'h1' and name 'web' twice");
  await expect(db.insertMany(VM, [web, { host: "h1", cpu: 2 }])).rejects.toThrow(
    "VM.name is required but missing. Give it a value. (The VM with host 'h1'.)",
  );
  await expect(db.insertMany(Disk, [{ vm: "v" }])).rejects.toThrow("(The Disk with vm 'v'.)");
});

test.each([
  [(db) => db.count(VM, Eq("nmae", "x")), "Did you mean name?"],
  [() => And(Eq("cpu", 1), undefined), "write wanted ? Eq(…) : And()"],
  [() => text(["A", "B"]), "use .oneOf()"],
  [() => text("A|B"), "use .oneOf()"],
  [() => open(":memory:", [Host, model("M", { id: text("pk, fk(Host.id)") })]), "write fk(Host)"],
  [(db) => db.page(VM, { after: null }), "For the first page pass undefined"],
])("a common mistake names its fix (%#)", async (call, fix) => {
  const db = await inventory();
  await expect(async () => call(db)).rejects.toThrow(fix);
});
