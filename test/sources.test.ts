// Where the rows of a bulk write come from, and when they are read.
import { Readable } from "node:stream";
import { setImmediate } from "node:timers/promises";
import { ConflictError, int, model, ValidationError } from "modelwatch";
import { describe, expect, test } from "vitest";
import { fields } from "./support/arbitraries.js";
import { Item, ids, items, latch, record, store, table } from "./support/harness.js";

async function* arriving(rows, then = () => {}) {
  yield* rows;
  await then();
}

/** More than a spool keeps in memory. */
const large = items(300).map((row) => ({ ...row, note: "x".repeat(2000) }));

describe.each(["insertMany", "upsertMany", "reconcile"])("%s", (call) => {
  test("takes the members that an array or a Set has at the call", async () => {
    const db = await store([Item]);
    const array = items(2);
    const first = db[call](Item, array);
    array.length = 0;
    await first;
    expect(ids(db.list(Item))).toEqual([1, 2]);

    const set = new Set(items(2, 3));
    const second = db[call](Item, set);
    set.clear();
    set.add({ id: 9 });
    await second;
    expect(ids(db.list(Item)).slice(-2)).toEqual([3, 4]);
  });

  test("takes an async iterable, and holds up no other write while it waits for rows", async () => {
    const db = await store([Item]);
    const [waiting, hold] = [latch(), latch()];
    const write = db[call](
      Item,
      arriving(large, () => waiting.release() ?? hold),
    );
    await waiting;
    await db.insert(Item, { id: 0 });
    expect(db.count(Item)).toBe(1);
    hold.release();
    const reconciles = call === "reconcile";
    expect(await write).toEqual(reconciles ? { created: 300, updated: 0, deleted: 1 } : 300);
    expect(table(db, Item).slice(reconciles ? 0 : 1)).toMatchObject(large);
  });

  test("changes nothing where its source throws or gives a bad row, and ends that source", async () => {
    const db = await store([Item]);
    await db.insert(Item, { id: 0 });
    const { all } = record(db, Item);
    const failure = new Error("the connection was lost");
    await expect(
      db[call](
        Item,
        arriving(large, () => Promise.reject(failure)),
      ),
    ).rejects.toBe(failure);
    const stream = Readable.from([...large, { id: "bad" }, { id: 999 }]);
    await expect(db[call](Item, stream)).rejects.toThrow(ValidationError);
    expect([stream.destroyed, db.count(Item), await all()]).toEqual([true, 1, []]);
  });

  test("refuses an async iterable in a transaction, which stays usable", async () => {
    const db = await store([Item]);
    await db.transaction((tx) => {
      expect(() => tx[call](Item, arriving(items(1)))).toThrow(/synchronous iterable/);
      tx.insert(Item, { id: 5 });
    });
    expect(ids(db.list(Item))).toEqual([5]);
  });
});

test("rows from an async iterable are stored as those from an array, in every type", async () => {
  const M = model("M", {
    id: int("pk"),
    ...Object.fromEntries(Object.entries(fields).map(([type, field]) => [type, field()])),
    absent: int().default(7),
    none: int().nullable().default(7),
  });
  const rows = items(200).map(({ id }) => ({
    id,
    text: "a\0😀".repeat(500),
    int: -id,
    int64: 2n ** 63n - BigInt(id),
    real: id / 10,
    bool: id % 2 === 0,
    date: new Date(id),
    bytes: new Uint8Array(id % 3 ? 1000 : 0).fill(id),
    json: { list: [id, null] },
    labels: { id: `${id}` },
    none: null,
  }));
  const db = await store([M]);
  await db.insertMany(M, arriving(rows));
  expect(table(db, M)).toEqual(rows.map((row) => ({ ...row, absent: 7 })));
  expect(await db.upsertMany(M, arriving(rows))).toBe(0);
});

test("an async source may reuse one object, and its bytes, for every row", async () => {
  const M = model("M", { id: int("pk"), raw: fields.bytes() });
  const db = await store([M]);
  async function* reusing() {
    for (const row = { id: 1, raw: Buffer.alloc(1) }; row.id < 4; row.id++) {
      row.raw[0] = row.id;
      yield row;
    }
  }
  await db.insertMany(M, reusing());
  expect(db.list(M).map(({ id, raw }) => [id, ...raw])).toEqual([1, 2, 3].map((n) => [n, n]));
});

test("an async source that never waits still lets the event loop turn", async () => {
  const db = await store([Item]);
  let turned = false;
  setImmediate().then(() => {
    turned = true;
  });
  async function* untilTurned() {
    while (!turned) yield {};
  }
  expect(await db.insertMany(Item, untilTurned())).toBe(db.count(Item));
});

test("a bulk write that fails after it has paused changes nothing, and the next starts clean", async () => {
  const db = await store([Item]);
  await db.insert(Item, { id: 5000 });
  await expect(db.insertMany(Item, arriving(items(5000)))).rejects.toThrow(ConflictError);
  await expect(db.reconcile(Item, [...items(3000), { id: 1 }])).rejects.toThrow(/twice/);
  expect(await db.reconcile(Item, items(1))).toEqual({ created: 1, updated: 0, deleted: 1 });
});
