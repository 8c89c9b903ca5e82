import { once } from "node:events";
import { statSync } from "node:fs";
import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import {
  bytes,
  ClosedError,
  date,
  Gt,
  int,
  json,
  Match,
  model,
  PredicateError,
  ValidationError,
} from "modelwatch";
import { expect, test } from "vitest";
import {
  eventually,
  file,
  Host,
  Item,
  inventory,
  items,
  latch,
  Replica,
  record,
  replicate,
  store,
  VM,
} from "./support/harness.js";

/** A handler that writes down every call. */
function logger(log = []) {
  const change = (e) => void log.push(`${e.action} ${e.model.id}`);
  const plain = (name) => () => void log.push(name);
  const handler = {
    created: change,
    updated: change,
    deleted: change,
    started: plain("started"),
    parity: plain("parity"),
    end: plain("end"),
    error: (e) => void log.push(e.name),
  };
  return { log, handler };
}

test.each([
  [true, ["started", "created 1", "parity", "updated 1", "deleted 1", "end"]],
  [false, ["started", "parity", "updated 1", "deleted 1", "end"]],
])("with snapshot %s the calls come in the promised order", async (snapshot, expected) => {
  const db = await store([Item]);
  await db.insert(Item, {});
  const { log, handler } = logger();
  const watch = db.watch(Item, handler, { snapshot });
  expect(log).toEqual([]);
  await Promise.all([db.update(Item, { id: 1, n: 1 }), db.delete(Item, 1), db.close()]);
  watch.end();
  expect([log, watch.alive]).toEqual([expected, false]);
});

test("events carry their id, kind, whole rows and labels", async () => {
  const db = await inventory();
  const before = await db.insert(VM, { host: "h1", name: "web", disks: [1] });
  const position = db.position;
  const calls = [];
  const push = (argument) => void calls.push(argument);
  const watch = db.watch(VM, { started: push, created: push, parity: push, updated: push });
  const after = await db.transaction((tx) => tx.update(VM, { id: before.id, cpu: 2 }), {
    labels: ["me"],
  });
  await watch.caughtUp();
  expect(calls).toStrictEqual([
    watch.id,
    { id: 0, kind: "VM", action: "created", model: before, labels: [] },
    position,
    {
      id: position + 1,
      kind: "VM",
      action: "updated",
      model: before,
      updated: after,
      labels: ["me"],
    },
  ]);
});

test("a handler that takes 5 ms gets all of 1,000 quick commits, in order, and delays no one", async () => {
  const db = await store([Item]);
  const hold = latch();
  const seen = [];
  const slow = db.watch(Item, async (event) => {
    await hold;
    await sleep(5);
    seen.push(event.model.id);
  });
  const quick = record(db, Item);
  for (const row of items(1000)) await db.insert(Item, row);
  expect(await quick.all()).toHaveLength(1000);
  expect([seen.length, slow.lag, quick.watch.lag]).toEqual([0, 1000, 0]);
  hold.release();
  await slow.caughtUp();
  expect(seen).toEqual(items(1000).map(({ id }) => id));
  expect([slow.lag, slow.position]).toEqual([0, db.position]);
});

test.each([
  [500, 10],
  [30_000, 10],
  [30_000, 1],
])(
  "writes during a snapshot of %i rows, with %i readers, come after one parity",
  async (count, readers) => {
    const db = await store([Item], { readers });
    await db.insertMany(Item, items(count));
    const hold = latch();
    const view = db.read(() => hold);
    let snapshot = 0;
    const { log, handler } = logger();
    const watch = db.watch(Item, {
      ...handler,
      async created(event) {
        if (event.id) return handler.created(event);
        expect([event.model.id, event.model.n, watch.position]).toEqual([++snapshot, 0, 0]);
        if (snapshot > 1) return;
        await db.insert(Item, { id: 0 });
        await db.update(Item, { id: count, n: 1 });
        await db.delete(Item, count - 1);
      },
    });
    const check = replicate(db, Item);
    hold.release();
    await Promise.all([view, watch.caughtUp()]);
    await Promise.all([watch.caughtUp(), check()]);
    expect(snapshot).toBe(count);
    expect(log).toEqual([
      "started",
      "parity",
      "created 0",
      `updated ${count}`,
      `deleted ${count - 1}`,
    ]);
  },
);

test("a watch stalled in mid-snapshot pins no WAL", async () => {
  const path = file();
  const db = await store([Item], {}, path);
  await db.insertMany(Item, items(8000));
  const hold = latch();
  const replica = new Replica();
  const watch = db.watch(Item, (event) => {
    replica.apply(event);
    return replica.rows.size === 10 ? hold : undefined;
  });
  for (let n = 1; n <= 20_000; n++) await db.update(Item, { id: 1 + (n % 8000), n });
  // Pinned, it would hold 20,000 commits of two pages or more: over 160 MB.
  expect(statSync(`${path}-wal`).size).toBeLessThan(20_000_000);
  expect(replica.rows.size).toBe(10);
  hold.release();
  await watch.caughtUp();
  replica.expectToHold(db, Item);
});

test("a long backlog lets timers run", async () => {
  const db = await store([Item]);
  const since = db.position;
  await db.insertMany(Item, items(200));
  let ticks = 0;
  const seen = new Set();
  const timer = setInterval(() => ticks++, 1);
  const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
  await db.watch(Item, () => block(seen.add(ticks)), { since }).caughtUp();
  clearInterval(timer);
  expect(seen.size).toBeGreaterThan(5);
});

test("what handlers throw or reject with is reported, and every watch goes on", async () => {
  const db = await store([Item]);
  const [own, shared] = [[], []];
  db.on("error", (error) => shared.push(error.message));
  const watches = [
    db.watch(Item, {
      created(event) {
        throw new Error(`thrown ${event.model.id}`);
      },
      error: (error) => own.push(error.message),
    }),
    db.watch(Item, (event) => Promise.reject(new Error(`rejected ${event.model.id}`))),
  ];
  const { summary } = record(db, Item);
  await db.insertMany(Item, items(2));
  await Promise.all(watches.map((watch) => watch.caughtUp()));
  expect(await summary()).toEqual(["created 1", "created 2"]);
  expect([own, shared]).toEqual([
    ["thrown 1", "thrown 2"],
    ["rejected 1", "rejected 2"],
  ]);
});

test("an error that nothing takes becomes a process warning", async () => {
  const db = await store([Item]);
  const warned = once(process, "warning");
  db.watch(Item, { parity: () => Promise.reject(new Error("expected by a test")) });
  expect((await warned)[0].message).toBe("expected by a test");
});

test("no watcher can alter what another sees", async () => {
  const M = model("M", { id: int("pk"), data: json(), at: date(), raw: bytes() });
  const db = await store([M]);
  const vandal = (event) => {
    for (const row of [event.model, event.updated ?? event.model]) {
      for (const [target, key] of [
        [event, "id"],
        [event.labels, 0],
        [row, "id"],
        [row.data.list, 0],
        [row.raw, 0],
      ])
        Reflect.set(target, key, 9);
      row.at.setTime(9);
    }
  };
  db.watch(M, vandal, { snapshot: false });
  const check = replicate(db, M);
  const { all } = record(db, M);
  await db.transaction(
    (tx) => tx.insert(M, { id: 1, data: { list: [1] }, at: new Date(1), raw: Uint8Array.of(1) }),
    { labels: ["a"] },
  );
  await db.update(M, { id: 1, at: new Date(2) });
  await check();
  expect((await all()).map((event) => event.labels)).toEqual([["a"], []]);
});

test("with a predicate, rows enter as created and leave as deleted with their last matching values", async () => {
  const db = await store([Item]);
  await db.insertMany(Item, [{ n: 5 }, { n: 0 }]);
  const { all } = record(db, Item, { predicate: Gt("n", 2) });
  for (const [id, n] of [
    [2, 1],
    [2, 3],
    [2, 4],
    [1, 0],
  ])
    await db.update(Item, { id, n });
  await db.deleteWhere(Item, Gt("id", 0));
  expect((await all()).map((e) => [e.action, e.model.id, e.model.n])).toEqual([
    ["created", 1, 5],
    ["created", 2, 3],
    ["updated", 2, 3],
    ["deleted", 1, 5],
    ["deleted", 2, 4],
  ]);
});

test("watches at one place share the reading of a batch", async () => {
  const db = await store([Item]);
  const watches = Array.from({ length: 20 }, () => record(db, Item));
  await Promise.all(watches.map(({ all }) => all()));
  let reads = 0;
  db.on("statement", ({ sql }) => {
    reads += Number(sql.includes("concat_ws"));
  });
  await db.insert(Item, {});
  for (const { all } of watches) expect(await all()).toHaveLength(1);
  expect(reads).toBe(1);
});

test("end and signal stop a watch after the call that is under way", async () => {
  const db = await store([Item]);
  await db.insertMany(Item, items(3));
  const hold = latch();
  const controller = new AbortController();
  const { log, handler } = logger();
  const watch = db.watch(
    Item,
    { ...handler, created: (e) => handler.created(e) ?? hold },
    { signal: controller.signal },
  );
  const waiting = watch.caughtUp();
  await eventually(() => log).toContain("created 1");
  controller.abort();
  await setImmediate();
  expect([watch.alive, log]).toEqual([false, ["started", "created 1"]]);
  hold.release();
  await expect(waiting).rejects.toThrow(ClosedError);
  await eventually(() => log).toEqual(["started", "created 1", "end"]);

  const late = logger();
  expect(db.watch(Item, late.handler, { signal: controller.signal }).alive).toBe(false);
  await eventually(() => late.log).toEqual(["started", "end"]);
});

test("changes is the same watch as an async iterable", async () => {
  const db = await inventory();
  const position = db.position;
  const changes = db.changes([Host, VM]);
  await db.insert(VM, { host: "h1", name: "web" });
  const seen = [];
  for await (const event of changes) {
    seen.push(event.kind ? `${event.action} ${event.kind}` : event);
    if (seen.length === 3) await db.delete(Host, "h1");
    if (seen.length === 4) break;
  }
  expect(seen).toEqual([
    "created Host",
    { action: "parity", id: position },
    "created VM",
    "deleted VM",
  ]);
  expect(await changes.next()).toEqual({ done: true, value: undefined });
});

test("changes ends with its signal and with the store", async () => {
  const db = await store([Item]);
  const controller = new AbortController();
  const collect = async (changes) => {
    const actions = [];
    for await (const { action } of changes) if (actions.push(action) === 2) controller.abort();
    return actions;
  };
  await db.insertMany(Item, items(3));
  expect(await collect(db.changes(Item, { signal: controller.signal }))).toEqual([
    "created",
    "created",
  ]);
  const [untilClosed] = await Promise.all([collect(db.changes(Item)), db.close()]);
  expect(untilClosed).toEqual(["created", "created", "created", "parity"]);
});

test("bad arguments to watch are refused at once", async () => {
  const db = await inventory();
  for (const args of [
    [VM],
    [[], () => {}],
    [VM, { create() {} }],
    [VM, { created: 1 }],
    [
      VM,
      new (class {
        onCreated() {}
      })(),
    ],
    [VM, {}, { since: "1" }],
    [VM, {}, { filter: 1 }],
    [VM, {}, { signal: {} }],
  ]) {
    expect(() => db.watch(...args)).toThrow(ValidationError);
  }
  expect(() => db.changes([VM, Host], { predicate: Match({ a: "b" }) })).toThrow(PredicateError);
});

test("disposing of a watch ends it", async () => {
  const watch = (await store([Item])).watch(Item, {});
  watch[Symbol.dispose]();
  expect(watch.alive).toBe(false);
});
