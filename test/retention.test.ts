// What the journal keeps, and the room that a store takes.
import { setTimeout as sleep } from "node:timers/promises";
import { And, CompactedError, open, StorageError, ValidationError } from "modelwatch";
import { expect, onTestFinished, test, vi } from "vitest";
import { integrity, MB, size } from "./support/files.js";
import {
  eventually,
  file,
  Host,
  Item,
  ids,
  items,
  long,
  outside,
  replicate,
  resumed,
  stalled,
  store,
} from "./support/harness.js";

const REFUSED = "CompactedError";
const none = { keep: 0, minAge: 0 };
const note = (n, bytes) => `${n}`.padEnd(bytes, "x");

/** Replaces row 1's note a number of times, and gives the position before each. */
async function churn(db, times, bytes) {
  const positions = [];
  for (let n = 0; n < times; n++) {
    positions.push(db.position);
    await db.upsert(Item, { id: 1, n, note: note(n, bytes) });
  }
  return positions;
}

const usedBytes = (db) =>
  db
    .query(
      "select (page_count - freelist_count) * page_size " +
        "from pragma_page_count, pragma_freelist_count, pragma_page_size",
    )
    .pluck()
    .one();

test("by default, the journal of large rows is bounded in bytes", async () => {
  const path = file();
  const db = await open(path, [Item], { journal: { minAge: 0 } });
  const bytes = long ? 19_000 : 1_000_000;
  for (let n = 0; n * bytes < (long ? 228e6 : 90e6); n++)
    await db.upsert(Item, { id: n % 5, note: note(n, bytes) });
  await db.close();
  expect(size(path)).toBeGreaterThan(60 * MB);
  expect(size(path)).toBeLessThan(80 * MB);
});

test.each([
  ["keepBytes", "values that are stored apart", { keepBytes: 100_000, minAge: 0 }, 5000],
  ["keepBytes", "values in the entries", { keepBytes: 20_000, minAge: 0 }, 480],
  ["maxBytes", "values that are stored apart", { maxBytes: 100_000 }, 5000],
  ["maxBytes", "values in the entries", { maxBytes: 20_000 }, 480],
])("%s keeps about that many bytes of %s", async (_, __, journal, bytes) => {
  const db = await store([Item], { journal });
  const positions = await churn(db, 100, bytes);
  expect(await resumed(db, Item, positions.at(-18))).toHaveLength(18);
  expect(await resumed(db, Item, positions.at(-25))).toBe(REFUSED);
});

test("keepBytes yields to minAge and to a live watch, and maxBytes to neither", async () => {
  const young = await store([Item], { journal: { keepBytes: 0 } });
  expect(await resumed(young, Item, (await churn(young, 30, 5000))[0])).toHaveLength(30);

  const watched = await store([Item], { journal: { keepBytes: 0, minAge: 0 } });
  const patient = await stalled(watched, Item);
  await churn(watched, 30, 5000);
  await patient.finish();

  const capped = await store([Item], { journal: { maxBytes: 50_000 } });
  const doomed = await stalled(capped, Item);
  await churn(capped, 30, 5000);
  await expect(doomed.finish()).rejects.toThrow(CompactedError);
});

test("a value that no change replaces does not count against the bounds", async () => {
  const db = await store([Item], { journal: { maxBytes: 20_000 } });
  const since = db.position;
  await db.insert(Item, { id: 1, note: note(0, 100_000) });
  for (let n = 1; n < 50; n++) await db.update(Item, { id: 1, n });
  expect(await resumed(db, Item, since)).toHaveLength(50);
});

test.each([{ keepBytes: -1 }, { maxBytes: 0 }, { keepBytes: "1MB" }, { maxBytes: 0.5 }])(
  "the journal option %j is refused",
  (journal) => expect(open(file(), [Item], { journal })).rejects.toThrow(ValidationError),
);

test("an idle store trims a burst once it is older than minAge, and frees its room", async () => {
  const db = await store([Item], { journal: { keep: 1, minAge: 100 } });
  const empty = usedBytes(db);
  await db.insertMany(
    Item,
    items(3000).map((row) => ({ ...row, note: note(0, 600) })),
  );
  await db.deleteWhere(Item, And());
  await eventually(() => usedBytes(db)).toBeLessThan(empty + 50_000);
});

test("an idle store trims what another program wrote, and what an ended watch held", async () => {
  const path = file();
  const db = await store([Item], { journal: none }, path);
  const since = db.position;
  const { watch } = await stalled(db, Item);
  outside(path, (it) => it.exec("insert into Item (id) values (1), (2)"));
  await db.insert(Item, {});
  const entries = () => db.query("select count(*) from _changes where kind = 'Item'").pluck().one();
  expect(await resumed(db, Item, since)).toEqual([1, 2, 3]);
  watch.end();
  await eventually(entries).toBe(1);
  outside(path, (it) => it.exec("insert into Item (id) values (4), (5)"));
  await eventually(entries).toBe(1);
  expect(await resumed(db, Item, since)).toBe(REFUSED);
});

test("a writable open trims, and a readonly one does not", async () => {
  const path = file();
  const first = await open(path, [Item]);
  const since = first.position;
  await first.insertMany(Item, items(5000));
  await first.close();
  const reader = await store([Item], { journal: none, readonly: true }, path);
  expect(await resumed(reader, Item, since)).toHaveLength(5000);
  const last = reader.position;
  await (await open(path, [Item], { journal: { keep: 2, minAge: 0 } })).close();
  expect(await resumed(reader, Item, last - 3)).toBe(REFUSED);
  expect(await resumed(reader, Item, last - 2)).toEqual([4999, 5000]);
});

test("the age of a long transaction counts from its commit, for its store and for later ones", async () => {
  const path = file();
  const db = await store([Item], { journal: { keep: 1, minAge: 1000 } }, path);
  const since = db.position;
  await db.transaction(async (tx) => {
    tx.insertMany(Item, items(50));
    await sleep(1100);
  });
  const later = await store([Item], { journal: { keep: 1, minAge: 1000 } }, path);
  await later.insert(Item, {});
  expect(await resumed(db, Item, since)).toHaveLength(51);
});

test.each([
  ["ahead", 1e9, 60_000, [1, 2, 3, 4, 5, 6]],
  ["back", -1e9, 50, REFUSED],
])("setting the clock %s does not change an entry's age", async (_, shift, minAge, expected) => {
  const db = await store([Item], { journal: { keep: 1, minAge } });
  const since = db.position;
  await db.insertMany(Item, items(5));
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + shift });
  onTestFinished(() => vi.useRealTimers());
  await sleep(120);
  await db.insert(Item, {});
  expect(await resumed(db, Item, since)).toEqual(expected);
});

test("a watch on a quiet model goes on, slow or resumed, however busy another model is", async () => {
  const path = file();
  const options = { journal: { ...none, max: 5 } };
  let db = await open(path, [Item, Host], options);
  await db.insert(Host, { id: "a" });
  const since = db.position;
  const [quiet, mixed] = [await stalled(db, Host), await stalled(db, [Host, Item])];
  await churn(db, 50, 10);
  await db.insert(Host, { id: "b" });
  await quiet.finish();
  await expect(mixed.finish()).rejects.toThrow(CompactedError);

  await db.delete(Host, "b");
  await quiet.watch.caughtUp();
  const { position } = quiet.watch;
  for (let restarts = 0; restarts < 3; restarts++) {
    await db.close();
    db = await store([Item, Host], options, path);
    await churn(db, 10, 10);
  }
  expect(await resumed(db, Host, position)).toEqual([]);
  expect(await resumed(db, Host, since)).toBe(REFUSED);
  expect(await resumed(db, Item, position)).toBe(REFUSED);
});

test.each([
  ["a single write", (db, row) => db.insert(Item, row)],
  ["an array", (db, row) => db.insertMany(Item, [row])],
  ["raw SQL", (db, row) => db.execute("insert into Item (id, note) values (2, ?)", [row.note])],
])(
  "on a full disk, %s succeeds once the journal has given up what it need not keep",
  async (_, write) => {
    const db = await store([Item], { journal: none });
    const { watch } = await stalled(db, Item);
    await churn(db, 20, 20_000);
    await db.execute(`PRAGMA max_page_count = ${db.query("PRAGMA page_count").pluck().one()}`);
    const row = { id: 2, note: note(0, 100_000) };
    await expect(write(db, row)).rejects.toThrow(StorageError);
    watch.end();
    await write(db, row);
    expect(ids(db.list(Item))).toEqual([1, 2]);
  },
);

test("the WAL stays bounded beside read views that always overlap", async () => {
  const path = file();
  const db = await store([Item], { journal: none }, path);
  let writing = true;
  const readers = [0, 7, 14].map(async (delay) => {
    await sleep(delay);
    while (writing) await db.read(() => sleep(20));
  });
  let largest = 0;
  for (let n = 0; n < (long ? 8000 : 300); n++) {
    await db.upsert(Item, { id: n % 5, note: note(n, 150_000) });
    largest = Math.max(largest, size(`${path}-wal`));
  }
  writing = false;
  await Promise.all(readers);
  expect(largest).toBeLessThan(70 * MB);
});

test("a view that outlasts the wait holds up no write for good, and the WAL is cut back after it", async () => {
  const path = file();
  const db = await store([Item], { journal: none }, path);
  await db.read(async (view) => {
    await churn(db, 20, MB);
    expect(view.count(Item)).toBe(0);
  });
  expect(size(`${path}-wal`)).toBeGreaterThan(20 * MB);
  const check = replicate(db, Item);
  await eventually(() => churn(db, 2, MB).then(() => size(`${path}-wal`))).toBeLessThan(20 * MB);
  await check();
  expect(integrity(db)).toBe("ok");
});
