import { setTimeout as sleep } from "node:timers/promises";
import { CompactedError, open } from "modelwatch";
import { expect, test } from "vitest";
import { file, finish, Item, items, latch, record, script, store } from "./support/harness.js";

const small = { journal: { keep: 5, minAge: 0 } };

/** Every call that a watch from `since` gets, up to its parity or its end. */
async function resume(db, since) {
  const log = [];
  const done = latch();
  const watch = db.watch(
    Item,
    {
      created: (event) => log.push(event.model.id),
      parity: () => watch.end(log.push("parity")),
      error: (error) => log.push(error.name),
      end: done.release,
    },
    { since },
  );
  await done;
  return log;
}

test("a watch resumes after a restart, with its backlog and their labels before parity", async () => {
  const path = file();
  const first = await open(path, [Item]);
  const { all, watch } = record(first, Item);
  await first.insertMany(Item, items(2));
  const [{ id }] = await all();
  watch.end();
  await first.transaction((tx) => tx.insert(Item, {}), { labels: ["late"] });
  await first.close();

  const db = await store([Item], {}, path);
  expect(await resume(db, id)).toEqual([2, 3, "parity"]);
  expect(await resume(db, db.position)).toEqual(["parity"]);
  const resumed = record(db, Item, { since: watch.position });
  await db.insert(Item, {});
  expect((await resumed.all()).map((event) => [event.id, event.labels])).toEqual([
    [id + 2, ["late"]],
    [db.position, []],
  ]);
});

test("labels stay with their transactions across batches", async () => {
  const db = await store([Item]);
  const since = db.position;
  const expected = [];
  for (const [count, labels] of [
    [1, ["a"]],
    [2500, ["b", "c"]],
    [3, []],
    [999, ["d"]],
  ]) {
    await db.transaction((tx) => tx.insertMany(Item, Array(count).fill({})), { labels });
    expected.push(...Array(count).fill(labels));
  }
  expect((await record(db, Item, { since }).all()).map((event) => event.labels)).toEqual(expected);
});

test("the journal keeps the last `keep` changes, and older or future positions are compacted", async () => {
  const db = await store([Item], small);
  for (const row of items(20)) await db.insert(Item, row);
  expect(await resume(db, db.position - 5)).toEqual([16, 17, 18, 19, 20, "parity"]);
  for (const since of [db.position - 6, db.position + 1, 0])
    expect(await resume(db, since)).toEqual(["CompactedError"]);
  await expect(db.changes(Item, { since: 1 }).next()).rejects.toThrow(CompactedError);
});

test("changes younger than minAge are kept, up to max", async () => {
  const db = await store([Item], { journal: { keep: 1, max: 8 } });
  for (const row of items(20)) await db.insert(Item, row);
  expect(await resume(db, db.position - 8)).toHaveLength(9);
  expect(await resume(db, db.position - 9)).toEqual(["CompactedError"]);
});

test("with nothing kept, ids still rise", async () => {
  const db = await store([Item], { journal: { keep: 0, minAge: 0 } });
  const before = db.position;
  for (const row of items(3)) await db.transaction((tx) => tx.insert(Item, row), { labels: ["a"] });
  expect(db.position).toBe(before + 3);
  expect(db.query("select count(*) from _transactions").pluck().one()).toBe(0);
});

test.each([
  [100, 50, []],
  [20, 1, ["CompactedError", "end"]],
])("with max %i a stalled watch gets %i events, then %j", async (max, count, ending) => {
  const db = await store([Item], { journal: { ...small.journal, max } });
  const [hold, stalled] = [latch(), latch()];
  const log = [];
  const watch = db.watch(Item, {
    created: (event) => stalled.release(log.push(event.model.id)) ?? hold,
    error: (error) => log.push(error.name),
    end: () => log.push("end"),
  });
  await db.insert(Item, {});
  await stalled;
  for (const row of items(49, 2)) await db.insert(Item, row);
  hold.release();
  const outcome = await watch.caughtUp().catch((error) => error.name);
  await expect.poll(() => log).toEqual([...items(count).map(({ id }) => id), ...ending]);
  expect([outcome, watch.alive]).toEqual([ending[0], !ending.length]);
});

test("a watch's place is kept by this process's stores, and it is told when another trims it", async () => {
  const path = file();
  const writer = await store([Item], small, path);
  const reader = await store([Item], { readonly: true }, path);
  const watch = reader.watch(Item, { error() {} });
  await writer.insertMany(Item, items(50));
  await watch.caughtUp();

  const trimmer = script(`
    const db = await mw.open(process.argv[2], ${JSON.stringify(small)});
    await db.deleteWhere(db.models.Item, mw.And());`);
  await finish([trimmer, path]);
  await expect(watch.caughtUp()).rejects.toThrow(CompactedError);
});

test("a position from a file since reset or deleted is compacted", async () => {
  const path = file();
  const first = await store([Item], {}, path);
  await first.insertMany(Item, items(3));
  const { position } = first;
  const live = first.watch(Item, { error() {} });
  await live.caughtUp();

  const second = await store([Item], { reset: true }, path);
  await second.insertMany(Item, items(10));
  expect(await resume(second, position)).toEqual(["CompactedError"]);
  await expect(live.caughtUp()).rejects.toThrow(CompactedError);

  const later = second.position;
  await first.close();
  await second.close({ delete: true });
  const third = await store([Item], {}, path);
  await third.insertMany(Item, items(20));
  expect(await resume(third, later)).toEqual(["CompactedError"]);
});

test("changes older than minAge are trimmed", async () => {
  const db = await store([Item], { journal: { keep: 1, minAge: 20 } });
  const since = db.position;
  await db.insertMany(Item, items(5));
  await sleep(60);
  await db.insert(Item, {});
  expect(await resume(db, since + 4)).toEqual(["CompactedError"]);
  expect(await resume(db, since + 5)).toEqual([6, "parity"]);
});
