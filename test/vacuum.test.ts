import { setImmediate } from "node:timers/promises";
import { And, BusyError, Gt, int, Like, labels, Match, model, open, text } from "modelwatch";
import { expect, test } from "vitest";
import { integrity, MB, size } from "./support/files.js";
import { file, Item, items, replicate, resumed, stalled, store, table } from "./support/harness.js";

const none = { journal: { keep: 0, minAge: 0 } };
const large = (count) => items(count).map((row) => ({ ...row, note: "x".repeat(10_000) }));
const total = (path) => size(path) + size(`${path}-wal`);

test("vacuum gives back the room of deleted rows, and of their journal", async () => {
  const path = file();
  const db = await store([Item], none, path);
  await db.insertMany(Item, large(500));
  await db.deleteWhere(Item, Gt("id", 1));
  expect(total(path)).toBeGreaterThan(5 * MB);
  await db.vacuum();
  expect(total(path)).toBeLessThan(MB / 4);
  expect([db.count(Item), integrity(db)]).toEqual([1, "ok"]);
});

test.each([
  ["a file", file],
  [":memory:", () => ":memory:"],
])("in %s, rows, rowids, positions and watches pass through a vacuum", async (_, path) => {
  const Doc = model("Doc", {
    id: text("pk"),
    body: text(),
    rowid: int("virtual"),
    labels: labels(),
  });
  const db = await store([Doc], {}, path());
  const since = db.position;
  const [check, slow] = [replicate(db, Doc), await stalled(db, Doc)];
  const docs = ["z", "ax", "m", "bx", "c"].map((id) => ({
    id,
    body: id.repeat(600),
    labels: { id },
  }));
  await db.insertMany(Doc, docs);
  await db.deleteWhere(Doc, Like("id", "%x"));
  const before = [table(db, Doc), db.position];
  await db.vacuum();
  expect([table(db, Doc), db.position]).toEqual(before);
  expect(db.list(Doc, { predicate: Match({ id: "c" }) })).toMatchObject([{ rowid: 5 }]);
  await db.update(Doc, { id: "c", body: "" });
  await Promise.all([check(), slow.finish()]);
  expect(await resumed(db, Doc, since)).toHaveLength(8);
});

test("reads, views and other stores go on during a vacuum, and writes take their turn", async () => {
  const path = file();
  const db = await store([Item], {}, path);
  await db.insertMany(Item, large(300));
  const other = await store([Item], {}, path);
  const check = replicate(other, Item, { predicate: Gt("id", 299) });
  const counts = new Set();
  await db.read(async (view) => {
    let done = false;
    const work = Promise.all([db.vacuum(), db.vacuum()]).finally(() => {
      done = true;
    });
    const writes = [db.insert(Item, {}), other.insert(Item, {})];
    while (!done)
      counts.add(view.count(Item)).add(await setImmediate(Math.min(db.count(Item), 300)));
    await Promise.all([work, ...writes]);
  });
  expect([[...counts], db.count(Item), integrity(db)]).toEqual([[300], 302, "ok"]);
  await check();
});

test("vacuum needs a writable store and the file's lock, and close waits for it", async () => {
  const path = file();
  const db = await store([Item], none, path);
  await db.insertMany(Item, large(200));
  await db.deleteWhere(Item, And());
  const reader = await store([Item], { readonly: true }, path);
  const hasty = await store([Item], { timeout: 20 }, path);
  await expect(reader.vacuum()).rejects.toThrow(/readonly/);
  await db.transaction(() => expect(hasty.vacuum()).rejects.toThrow(BusyError));
  const vacuum = db.vacuum();
  await db.close();
  expect(total(path)).toBeLessThan(MB / 4);
  await vacuum;
});

test.each([[true], ["on-mismatch"], [["Item"]]])("reset: %j leaves a small file", async (reset) => {
  const path = file();
  const first = await open(path, [Item]);
  await first.insertMany(Item, large(300));
  await first.close();
  const Next = model("Item", { id: text("pk") });
  const db = await store([Next], { reset }, path);
  expect([db.count(Next), total(path) < MB / 4]).toEqual([0, true]);
});
