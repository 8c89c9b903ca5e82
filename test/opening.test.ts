import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setImmediate } from "node:timers/promises";
import * as modelwatch from "modelwatch";
import {
  ClosedError,
  ModelwatchError,
  open,
  SchemaError,
  StorageError,
  ValidationError,
} from "modelwatch";
import { expect, test } from "vitest";
import {
  Disk,
  file,
  finish,
  folder,
  Host,
  Item,
  inventory,
  items,
  latch,
  outside,
  record,
  script,
  store,
  VM,
} from "./support/harness.js";

async function closedStore() {
  const path = file();
  const db = await open(path, [Item]);
  await db.insertMany(Item, items(2000));
  await db.close();
  return path;
}

test("the package exports what it documents and no more", () => {
  const errors =
    "Busy Closed Compacted Conflict Definition ForeignKey Limit Modelwatch NotFound NotLeader Predicate Query Schema Storage TooManyRows Validation"
      .split(" ")
      .map((name) => `${name}Error`);
  const others =
    "And Eq Field Gt Gte Has In Like Lt Lte Match MaxDetail Neq Not Or Selector StartsWith bool bytes control relate date ddl int int64 json keyOf labels model open real sql text";
  expect(Object.keys(modelwatch).sort()).toEqual([...errors, ...others.split(" ")].sort());
  for (const [name, Class] of Object.entries(modelwatch).filter(([it]) => errors.includes(it))) {
    expect(new Class("")).toBeInstanceOf(ModelwatchError);
    expect(new Class("").name).toBe(name);
  }
});

test("a file describes itself", async () => {
  const path = file();
  const first = await inventory({}, path);
  expect({ ...first.models }).toEqual({ Host, VM, Disk });
  const db = await store(undefined, {}, path);
  expect(db.models.VM.fields.host.tags).toBe(VM.fields.host.tags);
  const vm = await db.insert(db.models.VM, { host: "h1", name: "web" });
  expect(db.get(VM, vm.id)).toEqual(first.get(VM, { host: "h1", name: "web" }));
});

test("reopening with the same models writes nothing, and needs no lock", async () => {
  const path = file();
  await (await inventory({}, path)).close();
  const before = readFileSync(path);
  const holder = await open(path, [Disk, VM, Host]);
  const tx = await holder.begin();
  await (await open(path, [VM], { timeout: 0 })).close();
  tx.end();
  await holder.close();
  expect(readFileSync(path).equals(before)).toBe(true);
  expect(readdirSync(dirname(path))).toEqual(["store.db"]);
});

test(":memory: stores are apart, and have readers beside the writer", async () => {
  const [a, b] = [await store([Item], {}, ":memory:"), await store([Item], {}, ":memory:")];
  await a.transaction(async (tx) => {
    tx.insert(Item, {});
    expect(await a.read((view) => view.count(Item))).toBe(0);
  });
  expect([a.count(Item), b.count(Item)]).toEqual([1, 0]);
  const path = a.query("select file from pragma_database_list").pluck().first();
  await a[Symbol.asyncDispose]();
  expect(existsSync(dirname(path))).toBe(false);
});

test("durability sets how commits are synced", async () => {
  const level = async (options) =>
    (await store([Item], options)).query("PRAGMA synchronous").pluck().one();
  expect([await level({}), await level({ durability: "power" })]).toEqual([1, 2]);
});

test.each([
  { readOnly: true },
  { readers: 0 },
  { timeout: "1s" },
  { reset: "yes" },
  { drop: "VM" },
  { durability: "full" },
  { journal: { kept: 1 } },
  { readonly: true, reset: true },
])("the options %j are refused before a file is made", async (options) => {
  const path = file();
  await expect(open(path, [Item], options)).rejects.toThrow(ValidationError);
  expect(existsSync(path)).toBe(false);
});

const damage = (path) => writeFileSync(path, readFileSync(path).fill(0x5a, 100, 4096));

test.each([
  [
    "is not SQLite",
    (path) => writeFileSync(path, "some notes\n".repeat(100)),
    StorageError,
    /not a SQLite database/,
  ],
  ["is one byte", (path) => writeFileSync(path, "x"), StorageError, /not a SQLite database/],
  ["is damaged", damage, StorageError, /damaged/],
  [
    "is cut short",
    (path) => writeFileSync(path, readFileSync(path).subarray(0, 9000)),
    StorageError,
    /damaged/,
  ],
  [
    "has lost a table",
    (path) => outside(path, (it) => it.exec("drop table Item")),
    StorageError,
    /Item is missing/,
  ],
  [
    "is of a newer format",
    (path) => outside(path, (it) => it.exec("update _modelwatch set format = 3")),
    SchemaError,
    /format 3.*Upgrade/,
  ],
])("a file that %s is refused by name, and left as it was", async (_, spoil, Refusal, message) => {
  const path = await closedStore();
  spoil(path);
  const before = readFileSync(path);
  for (const options of [{}, { readonly: true }]) {
    const error = await open(path, [Item], options).catch((it) => it);
    expect(error).toBeInstanceOf(Refusal);
    expect(error.message).toMatch(message);
    expect(error.message).toContain(path);
  }
  expect(readFileSync(path).equals(before)).toBe(true);
});

test("damage that open does not read is a StorageError when it is met", async () => {
  const path = await closedStore();
  const page = outside(path, (it) =>
    it.prepare("select rootpage from sqlite_schema where name = 'Item'").pluck().get(),
  );
  writeFileSync(path, readFileSync(path).fill(0x5a, (page - 1) * 4096, page * 4096));
  const db = await store([Item], {}, path);
  expect(() => db.list(Item)).toThrow(StorageError);
  expect(() => db.watch(Item, {})).toThrow(/damaged/);
});

test("a path that cannot be a store is refused, and nothing is made", async () => {
  const place = folder();
  await expect(open(join(place, "a", "b.db"), [Item])).rejects.toThrow(/folder .* does not exist/);
  await expect(open(place, [Item])).rejects.toThrow(/not a file/);
  await expect(open(join(place, "b.db"))).rejects.toThrow(/no such file/);
  await expect(open("", [Item])).rejects.toThrow(ValidationError);
  expect(readdirSync(place)).toEqual([]);
  outside(join(place, "c.db"), (it) => it.exec("create table t (a)"));
  await expect(open(join(place, "c.db"))).rejects.toThrow(/not a modelwatch store/);
});

test.skipIf(process.platform === "win32")("a read-only location is refused", async () => {
  const place = folder();
  cpSync(await closedStore(), join(place, "old.db"));
  chmodSync(place, 0o555);
  // Permissions do not bind root, so the program gives that up first.
  const program = script(`
    if (process.getuid() === 0) process.setuid(65534);
    for (const name of ["old.db", "new.db"]) {
      await mw.open(process.argv[2] + "/" + name, []).catch((error) => console.log(String(error)));
    }`);
  const { lines } = await finish([program, place]);
  chmodSync(place, 0o755);
  expect(lines).toEqual(
    ["old", "new"].map((name) =>
      expect.stringMatching(`^StorageError: Cannot open .*${name}.db: .* is read-only`),
    ),
  );
  expect(readdirSync(place)).toEqual(["old.db"]);
});

test("reset starts empty, from a damaged file too, but never from one that is not SQLite", async () => {
  const path = await closedStore();
  const addSearch = () =>
    outside(path, (it) => it.exec("create virtual table s using fts5(a); vacuum"));
  for (const prepare of [addSearch, damage]) {
    prepare(path);
    const db = await open(path, [Item], { reset: true });
    expect(await db.insert(Item, {})).toMatchObject({ id: 1 });
    await db.close();
  }
  writeFileSync(path, "some notes\n".repeat(100));
  await expect(open(path, [Item], { reset: true })).rejects.toThrow(StorageError);
});

test("close finishes queued writes, refuses later calls, may be called twice, and can delete", async () => {
  const path = file();
  const db = await open(path, [Item]);
  const queued = [db.insert(Item, {}), db.transaction(async (tx) => tx.insert(Item, await {}))];
  const closing = db.close();
  await expect(db.insert(Item, {})).rejects.toThrow(ClosedError);
  await Promise.all([closing, db.close(), ...queued]);
  for (const call of [() => db.count(Item), () => db.watch(Item, {}), () => db.position])
    expect(call).toThrow(ClosedError);
  await expect(db.read(() => {})).rejects.toThrow(ClosedError);
  expect(outside(path, (it) => it.prepare("select count(*) from Item").pluck().get())).toBe(2);
  await db.close({ delete: true });
  expect(readdirSync(dirname(path))).toEqual([]);
});

test("close lets handlers finish, and delivers what they write", async () => {
  const db = await open(":memory:", [Item, Host]);
  db.watch(Item, (event) => db.insert(Host, { id: `for ${event.model.id}` }));
  const seen = [];
  db.watch(Host, (event) => seen.push(event.model.id));
  await db.insertMany(Item, items(2));
  await db.close();
  expect(seen).toEqual(["for 1", "for 2"]);
});

test("past its timeout, close tells a stalled watch and rolls back an open transaction", async () => {
  const path = file();
  const db = await open(path, [Item], { timeout: 100 });
  const log = [];
  db.watch(Item, {
    created: () => latch(),
    error: (error) => log.push(error.name),
    end: () => log.push("end"),
  });
  await db.insert(Item, {});
  const tx = await db.begin();
  tx.insert(Item, {});
  await db.close();
  await expect.poll(() => log).toEqual(["ClosedError", "end"]);
  expect(() => tx.commit()).toThrow(ClosedError);
  expect((await store([Item], {}, path)).count(Item)).toBe(1);
});

test("listeners get commits and statements, and cannot disturb a write", async () => {
  const db = await store([Item]);
  const [commits, statements, errors] = [[], [], []];
  const fail = () => {
    throw new Error("mine");
  };
  db.on("commit", fail)
    .on("commit", (it) => commits.push(it))
    .on("statement", (it) => statements.push(it))
    .on("error", (it) => errors.push(it.message));
  const { summary } = record(db, Item);
  await db.transaction((tx) => tx.insert(Item, { id: 7 }), { labels: ["a"] });
  db.off("commit", fail);
  await db.delete(Item, 7);
  expect(await summary()).toEqual(["created 7", "deleted 7"]);
  expect(commits[0]).toEqual({
    position: db.position - 1,
    changes: 1,
    labels: ["a"],
    duration: expect.any(Number),
  });
  expect(statements).toContainEqual({
    sql: 'DELETE FROM "Item" WHERE "id" = ?',
    params: [7],
    duration: expect.any(Number),
  });
  expect(errors).toEqual(["mine"]);
  expect(() => db.on("change", fail)).toThrow(ValidationError);
});

test("a loop of writes cannot keep a watched store from closing", async () => {
  const db = await open(":memory:", [Item]);
  let handled = 0;
  db.watch(Item, async () => {
    handled += await setImmediate(1);
  });
  let written = 0;
  const loop = (async () => {
    for (;;) written += Number(Boolean(await db.insert(Item, {})));
  })().catch((error) => error);
  await expect.poll(() => handled).toBeGreaterThan(0);
  await db.close();
  expect(await loop).toBeInstanceOf(ClosedError);
  expect(handled).toBe(written);
});

test("a store whose file is deleted says so, and a second close deletes nothing", async () => {
  const path = file();
  const [stale, deleter] = [await store([Item], {}, path), await open(path, [Item])];
  const errors = [];
  await stale.watch(Item, { error: (error) => errors.push(error.name) }).caughtUp();
  await deleter.close({ delete: true });
  await store([Item], {}, path);
  await expect.poll(() => errors).toEqual(["StorageError"]);
  await expect(stale.insert(Item, {})).rejects.toThrow(/deleted or replaced/);
  await deleter.close({ delete: true });
  expect(existsSync(path)).toBe(true);
});
