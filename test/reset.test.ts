import {
  closeSync,
  existsSync,
  lstatSync,
  openSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeSync,
} from "node:fs";
import { dirname } from "node:path";
import { int, model, open, SchemaError, StorageError, text, ValidationError } from "modelwatch";
import { describe, expect, test } from "vitest";
import { crashCopy } from "./support/files.js";
import {
  Disk,
  file,
  Host,
  Item,
  ids,
  inventory,
  items,
  outside,
  replicate,
  resumed,
  store,
  VM,
} from "./support/harness.js";

const changed = (M, fields) => model(M.name, { ...M.fields, ...fields });
const BadItem = changed(Item, { n: text().default("") });
const BadVM = changed(VM, { cpu: text().default("") });

/** A closed store with one row in each model, and the position before them. */
async function filled() {
  const path = file();
  const db = await open(path, [Host, VM, Disk, Item]);
  const since = db.position;
  await db.insert(Host, { id: "h1" });
  await db.insert(VM, { id: "v", host: "h1", name: "web" });
  await db.insert(Disk, { id: "d", vm: "v" });
  await db.insert(Item, { id: 1, note: "x".repeat(1000), labels: { a: "b" } });
  await db.close();
  return { path, since };
}

const counts = (db) => Object.values(db.models).map((M) => db.count(M));

test("a listed model starts empty where its migration is refused, and the others stay whole", async () => {
  const { path, since } = await filled();
  const Wider = changed(Host, { zone: text().default("east") });
  const db = await store([Wider, VM, BadItem], { reset: ["Item", "Host", "VM"] }, path);
  expect(counts(db)).toEqual([1, 1, 0]);
  expect([await resumed(db, VM, since), await resumed(db, BadItem, since)]).toEqual([
    ["v"],
    "CompactedError",
  ]);
  const check = replicate(db, BadItem);
  await db.insert(BadItem, { id: 1, note: "y".repeat(1000), labels: { a: "b" } });
  await check();
  expect(counts(await store([BadItem], { reset: ["Item"] }, path))).toEqual([1]);
});

test.each([
  ["a removed field", model("Item", { id: int("pk") })],
  ["a changed key", changed(Item, { id: text("pk") })],
  ["a new required field", changed(Item, { extra: text() })],
  ["a reference that the rows break", changed(Item, { note: text("fk(Host +must)").nullable() })],
  [
    "a computed field that the rows break",
    changed(Item, { bad: text("virtual, index").as("note ->> '$'") }),
  ],
])("a listed model starts empty on %s", async (_, Next) => {
  const { path } = await filled();
  await expect(open(path, [Host, Next])).rejects.toThrow(SchemaError);
  expect(counts(await store([Host, Next], { reset: ["Item"] }, path))).toEqual([1, 0]);
});

test.each([
  ["another model is refused too", [Host, BadVM, BadItem], ["Item"], /VM\.cpu/],
  ["an unlisted model must have its rows", [Host, BadVM, Disk], ["VM"], /Disk\.vm/],
  ["a model that is not named must have its rows", [Host, BadVM], ["VM"], /Disk\.vm/],
  ["the list is empty", [BadItem], [], /Item\.n/],
])("nothing is emptied where %s", async (_, models, reset, cause) => {
  const { path } = await filled();
  await expect(open(path, models, { reset })).rejects.toThrow(cause);
  expect(counts(await store(undefined, {}, path))).toEqual([1, 1, 1, 1]);
});

test("a listed model that must have an emptied one's rows is emptied in turn, and still cascades", async () => {
  const { path } = await filled();
  const db = await store([Host, BadVM, Disk], { reset: ["Disk", "VM", "Host"] }, path);
  expect(counts(db)).toEqual([1, 0, 0]);
  await db.insert(BadVM, { id: "v", host: "h1", name: "web" });
  await db.insert(Disk, { id: "d", vm: "v" });
  await db.delete(Host, "h1");
  expect(counts(db)).toEqual([0, 0, 0]);
});

test("a live watch on an emptied model is told, and one on another goes on", async () => {
  const { path } = await filled();
  const old = await store([Host, Item], {}, path);
  const [check, doomed] = [replicate(old, Host), old.watch(Item, { error() {} })];
  await doomed.caughtUp();
  await (await store([Host, BadItem], { reset: ["Item"] }, path)).insert(Host, { id: "h2" });
  await expect(doomed.caughtUp()).rejects.toThrow(SchemaError);
  await check();
});

test.each([[["Itme"]], [[Item]], ["Item"]])("reset: %j is refused", (reset) =>
  expect(open(file(), [Item], { reset })).rejects.toThrow(ValidationError),
);

test.each([["on-mismatch"], [["Item"]]])(
  "reset: %j never empties another program's file",
  async (reset) => {
    const path = file();
    outside(path, (it) =>
      it.exec("create table item (a); create table b (a); insert into item values (1)"),
    );
    const before = readFileSync(path);
    await expect(open(path, [Item], { reset })).rejects.toThrow(SchemaError);
    expect(readFileSync(path).equals(before)).toBe(true);
  },
);

test("on-mismatch leaves other programs' tables in a store, even where one is the cause", async () => {
  const path = file();
  const first = await inventory({}, path);
  for (const name of ["Mine", "Item"]) await first.execute(`create table ${name} as select 1 as a`);
  await first.close();
  await expect(open(path, [Host, Item], { reset: "on-mismatch" })).rejects.toThrow(SchemaError);
  expect(outside(path, (it) => it.prepare("select id from Host").pluck().all())).toEqual(["h1"]);

  const db = await store([Host, BadVM], { reset: "on-mismatch" }, path);
  expect(counts(db)).toEqual([0, 0]);
  expect(db.query("select a from Mine union all select a from Item").pluck().all()).toEqual([1, 1]);
});

function zeroFirstPage(path) {
  const descriptor = openSync(path, "r+");
  writeSync(descriptor, Buffer.alloc(4096));
  closeSync(descriptor);
}

test("reset: true takes a file whose first page is zeros, which nothing else opens", async () => {
  const { path } = await filled();
  zeroFirstPage(path);
  for (const reset of [false, "on-mismatch", ["Item"]])
    await expect(open(path, [Item], { reset })).rejects.toThrow(StorageError);
  expect(counts(await store([Item], { reset: true }, path))).toEqual([0]);
});

describe.skipIf(process.platform === "win32")("through a symbolic link", () => {
  test("close deletes the data, its side files and the link", async () => {
    const [path, link] = [file(), file()];
    symlinkSync(path, link);
    const db = await open(link, [Item]);
    await db.insertMany(Item, items(2));
    expect(existsSync(`${path}-wal`)).toBe(true);
    await db.close({ delete: true });
    expect([path, link].map((it) => readdirSync(dirname(it)))).toEqual([[], []]);
  });

  test("a damaged file is reset in its place, and the link stays", async () => {
    const [{ path }, link] = [await filled(), file()];
    symlinkSync(path, link);
    zeroFirstPage(path);
    await (await store([Item], { reset: true }, link)).insert(Item, { id: 7 });
    expect(lstatSync(link).isSymbolicLink()).toBe(true);
    expect(ids((await store([Item], {}, crashCopy(path))).list(Item))).toEqual([7]);
  });
});
