import { setImmediate } from "node:timers/promises";
import { BusyError, ClosedError, ConflictError, StorageError } from "modelwatch";
import { expect, test } from "vitest";
import { file, Item, ids, items, latch, record, store } from "./support/harness.js";

const fail = () => {
  throw new Error("mine");
};

test("a transaction sees its own writes, hides them until it commits, and returns its value", async () => {
  const db = await store([Item]);
  const { all } = record(db, Item);
  const count = await db.transaction(
    async (tx) => {
      tx.insertMany(Item, items(2));
      await setImmediate();
      expect([db.count(Item), await all()]).toEqual([0, []]);
      return tx.count(Item);
    },
    { labels: ["sync"] },
  );
  await db.insert(Item, {});
  expect(count).toBe(2);
  expect((await all()).map((event) => event.labels)).toEqual([["sync"], ["sync"], []]);
});

test("a throw after an await rolls back, and spares a write that waited", async () => {
  const db = await store([Item]);
  const { summary } = record(db, Item);
  let other;
  const attempt = db.transaction(async (tx) => {
    tx.insert(Item, { id: 1 });
    other = db.insert(Item, { id: 9 });
    await setImmediate();
    tx.insert(Item, { id: 2 });
    fail();
  });
  await expect(attempt).rejects.toThrow("mine");
  await other;
  expect(ids(db.list(Item))).toEqual([9]);
  expect(await summary()).toEqual(["created 9"]);
});

test("a failed call changes nothing and leaves the transaction usable", async () => {
  const db = await store([Item]);
  await db.transaction((tx) => {
    tx.insert(Item, { id: 3 });
    expect(() => tx.insertMany(Item, items(5))).toThrow(ConflictError);
    expect(() => tx.execute("insert or fail into Item (id) values (2), (3)")).toThrow(
      ConflictError,
    );
    tx.insert(Item, { id: 4 });
  });
  expect(ids(db.list(Item))).toEqual([3, 4]);
});

test("begin commits or ends, and is of no use afterwards", async () => {
  const db = await store([Item]);
  const first = await db.begin();
  first.insert(Item, { id: 1 });
  first.commit();
  const second = await db.begin();
  second.insert(Item, { id: 2 });
  first.end();
  expect(() => first.insert(Item, {})).toThrow(ClosedError);
  expect(() => first.commit()).toThrow(ClosedError);
  expect(second.count(Item)).toBe(2);
  second[Symbol.dispose]();
  expect(ids(db.list(Item))).toEqual([1]);
});

test("a nested transaction undoes only its own writes, synchronous or not", async () => {
  const db = await store([Item]);
  const { summary } = record(db, Item);
  await db.transaction(async (tx) => {
    expect(tx.transaction((inner) => inner.insert(Item, { id: 1 }).id)).toBe(1);
    expect(() =>
      tx.transaction(() => fail(tx.transaction(() => tx.insert(Item, { id: 2 })))),
    ).toThrow("mine");
    await tx.transaction(async (inner) => {
      inner.insert(Item, { id: 3 });
      const deepest = inner.transaction(async (it) => fail(await it.insert(Item, { id: 4 })));
      await expect(deepest).rejects.toThrow("mine");
    });
    const outerHandle = tx.transaction(async () =>
      fail(tx.insert(Item, await setImmediate({ id: 5 }))),
    );
    await expect(outerHandle).rejects.toThrow("mine");
    expect(() => tx.transaction((inner) => inner).count(Item)).toThrow(ClosedError);
  });
  expect(await summary()).toEqual(["created 1", "created 3"]);
});

test("nested transactions cannot overlap, or be left running at a commit", async () => {
  const db = await store([Item]);
  const hold = latch();
  let nested;
  const attempt = db.transaction((tx) => {
    nested = tx.transaction(async (inner) => inner.insert(Item, await hold));
    expect(() => tx.transaction(() => {})).toThrow(BusyError);
    expect(() => tx.insert(Item, {})).toThrow(BusyError);
  });
  await expect(attempt).rejects.toThrow(/still running/);
  await db.transaction(async (tx) => {
    tx.insert(Item, { id: 5 });
    hold.release({ id: 1 });
    await expect(nested).rejects.toThrow(ClosedError);
  });
  expect(ids(db.list(Item))).toEqual([5]);
});

test("writers are served first come, first served", async () => {
  const db = await store([Item]);
  await Promise.all(
    items(30).map(({ id: n }) => {
      if (n % 5 === 0)
        return db.transaction(async (tx) => tx.insert(Item, await setImmediate({ n })));
      return n % 7 === 0 ? db.insertMany(Item, [{ n }]) : db.insert(Item, { n });
    }),
  );
  expect(db.list(Item).map((row) => row.n)).toEqual(ids(items(30)));
});

test("a write awaited inside a transaction times out with the cause", async () => {
  const db = await store([Item], { timeout: 100 });
  const attempt = db.transaction(() => db.insert(Item, { id: 1 }));
  await expect(attempt).rejects.toThrow(BusyError);
  await expect(attempt).rejects.toThrow("db.insert awaited inside a transaction");
  await db.insert(Item, { id: 2 });
  expect(ids(db.list(Item))).toEqual([2]);
});

test("waiting for another connection's lock leaves the event loop free", async () => {
  const path = file();
  const [holder, patient, hasty] = [
    await store([Item], {}, path),
    await store([Item], {}, path),
    await store([Item], { timeout: 20 }, path),
  ];
  const tx = await holder.begin();
  tx.insert(Item, { id: 1 });
  const waiting = patient.insert(Item, { id: 2 });
  await expect(hasty.insert(Item, { id: 3 })).rejects.toThrow(BusyError);
  expect(patient.count(Item)).toBe(0);
  tx.commit();
  await waiting;
  await hasty.insert(Item, { id: 4 });
  expect(ids(holder.list(Item))).toEqual([1, 2, 4]);
});

test("a full disk fails the write that does not fit, with no event, until there is room", async () => {
  const db = await store([Item]);
  const { summary } = record(db, Item);
  await db.execute(`PRAGMA max_page_count = ${db.query("PRAGMA page_count").pluck().one() + 5}`);
  const large = { id: 2, note: "x".repeat(100_000) };
  const results = await Promise.allSettled(
    [{ id: 1 }, large, { id: 3 }].map((row) => db.insert(Item, row)),
  );
  expect(results.map((it) => it.reason?.constructor)).toEqual([undefined, StorageError, undefined]);
  await expect(db.insertMany(Item, items(50_000, 10))).rejects.toThrow(/full. Make room/);

  await db.execute("PRAGMA max_page_count = 1000000");
  await db.insert(Item, large);
  expect(await summary()).toEqual(["created 1", "created 3", "created 2"]);
});

test("a transaction that SQLite gave up takes no more writes, and cannot commit", async () => {
  const db = await store([Item]);
  await db.execute("create table Mine (a unique on conflict rollback)");
  const attempt = db.transaction((tx) => {
    tx.insert(Item, { id: 1 });
    expect(() => tx.execute("insert into Mine values (1), (1)")).toThrow(ConflictError);
    expect(() => tx.insert(Item, { id: 2 })).toThrow(/rolled back/);
  });
  await expect(attempt).rejects.toThrow(ClosedError);
  expect(db.count(Item)).toBe(0);
});

test("a long bulk write times out neither the writes behind it nor the close", async () => {
  const path = file();
  const db = await store([Item], { timeout: 5, journal: { keep: 10, minAge: 0 } }, path);
  await Promise.all([db.upsertMany(Item, items(8000)), db.insert(Item, { id: 0 })]);
  const last = db.upsertMany(Item, items(8000, 8001));
  await db.close();
  expect([await last, (await store([Item], {}, path)).count(Item)]).toEqual([8000, 16_001]);
});

test("the rows of an iterator over a collection are those at the call", async () => {
  const db = await store([Item]);
  const [list, map] = [items(3), new Map(items(3, 4).map((row) => [row.id, row]))];
  const written = [db.insertMany(Item, list.values()), db.insertMany(Item, map.values())];
  list.length = 0;
  map.clear();
  expect(await Promise.all(written)).toEqual([3, 3]);
});
