import { once } from "node:events";
import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { ClosedError, open } from "modelwatch";
import { expect, test } from "vitest";
import {
  eventually,
  file,
  Host,
  Item,
  ids,
  items,
  latch,
  outside,
  resumed,
  script,
  start,
  store,
} from "./support/harness.js";

const both = [Item, Host];

const ORDERS = [
  "close",
  "abort close",
  "end close",
  "close abort",
  "close end",
  "abort end close",
  "abort pause close",
  "close pause end abort",
];

test.each(ORDERS)("on %s, the call under way and end finish, and may write", async (order) => {
  const path = file();
  const db = await open(path, both);
  const [called, stop, log] = [latch(), new AbortController(), []];
  const writeLater = async (id) => {
    await sleep(15);
    await db.insert(Host, { id });
    await db.transaction((tx) => tx.update(Host, { id, name: "done" }));
    log.push(await db.read((view) => view.get(Host, id).id));
  };
  const watch = db.watch(
    Item,
    {
      created: ({ model }) => called.release() ?? writeLater(`item ${model.id}`),
      error: (error) => log.push(error),
      end: () => writeLater("end"),
    },
    { signal: stop.signal },
  );
  await db.insertMany(Item, items(2));
  await called;
  let closed;
  const acts = {
    abort: () => stop.abort(),
    end: () => watch.end(),
    close: () => {
      closed = db.close();
    },
  };
  for (const act of order.split(" ")) act === "pause" ? await null : acts[act]();
  await closed;

  const handled = order === "close" ? ["item 1", "item 2"] : ["item 1"];
  expect(log).toEqual([...handled, "end"]);
  const next = await store(both, {}, path);
  expect(ids(next.list(Host))).toEqual(["end", ...handled]);
  expect(await resumed(next, Item, watch.position)).toEqual(order === "close" ? [] : [2]);
});

test.each(["started", "created", "parity", "error", "end"])(
  "close waits for a call of %s that began before it",
  async (method) => {
    const path = file();
    const db = await open(path, both);
    await db.insert(Item, {});
    const called = latch();
    const work = async () => {
      called.release();
      await sleep(15);
      await db.insert(Host, { id: method });
    };
    const watch = db.watch(Item, { [method]: work }, method === "error" ? { since: 1 } : {});
    if (method !== "end") await called.then(watch.end);
    else
      await watch
        .caughtUp()
        .then(watch.end)
        .then(() => called);
    await db.close();
    expect(ids((await store(both, {}, path)).list(Host))).toEqual([method]);
  },
);

test.each([
  ["live", () => {}],
  ["ended", (watch) => watch.end()],
])("the position of a %s watch does not pass a call that the timeout cut off", async (_, act) => {
  const path = file();
  const db = await open(path, both, { timeout: 50 });
  const [called, hold, late, log] = [latch(), latch(), latch(), []];
  const watch = db.watch(Item, {
    async created({ model }) {
      if (model.id === 1) return;
      await (called.release() ?? hold);
      late.release(await db.insert(Host, { id: "late" }).catch((error) => error));
    },
    error: (error) => log.push(error.name),
    end: () => log.push("end"),
  });
  await db.insertMany(Item, items(3));
  await called;
  act(watch);
  await db.close();
  hold.release();
  expect(await late).toBeInstanceOf(ClosedError);
  await sleep(5);
  expect(log).toEqual(["ClosedError", "end"]);
  expect(await resumed(await store(both, {}, path), Item, watch.position)).toEqual([2, 3]);
});

test("a snapshot that the close cuts off has no position", async () => {
  const db = await store([Item], { timeout: 20 });
  await db.insertMany(Item, items(3));
  const told = latch();
  const watch = db.watch(Item, { created: () => latch(), error: told.release });
  await db.close();
  expect([(await told).name, watch.position]).toEqual(["ClosedError", 0]);
});

test.each([
  ["another model", Host, (n) => ({ id: `h${n}` })],
  ["the model that it watches", Item, (n) => ({ id: -n })],
])("another writer cannot keep open a store whose handler writes to %s", async (_, M, row) => {
  const path = file();
  const db = await open(path, both, { timeout: 600_000 });
  const [handled, errors] = [[], []];
  const watch = db.watch(Item, {
    async created({ model: { id } }) {
      if (id < 0) return;
      handled.push(id);
      outside(path, (it) => it.exec("insert into Item (n) values (1)"));
      await db.insert(M, row(id));
    },
    error: (error) => errors.push(error),
  });
  await watch.caughtUp();
  await db.insertMany(Item, items(3));
  await db.close();
  expect([handled.slice(0, 3), errors]).toEqual([[1, 2, 3], []]);
  expect(handled.length).toBeLessThanOrEqual(M === Host ? 3 : 6);
  const next = await store(both, {}, path);
  const rest = (await resumed(next, Item, watch.position)).filter((id) => id > 0);
  expect([...handled, ...rest]).toEqual(ids(next.list(Item)).filter((id) => id > 0));
});

test("close delivers a chain of handlers' writes from one watch to the next", async () => {
  const db = await store(both);
  const seen = [];
  db.watch(Item, ({ model }) => sleep(1).then(() => db.insert(Host, { id: `${model.id}` })));
  db.watch(Host, async ({ model }) => {
    seen.push(model.id);
    if (seen.length < 5) await db.insert(Item, {});
  });
  await db.insert(Item, {});
  await db.close();
  expect(seen).toEqual(["1", "2", "3", "4", "5"]);
});

test("while a handler is finishing, a stranger's write, view, backup or watch is refused", async () => {
  const db = await store(both);
  const [called, hold] = [latch(), latch()];
  db.watch(Item, () => called.release() ?? hold);
  await db.insert(Item, {});
  const closed = db.close();
  await called;
  for (const call of [
    db.insert(Item, {}),
    db.begin(),
    db.read(() => {}),
    db.vacuum(),
    db.backup(file()),
  ])
    await expect(call).rejects.toThrow(ClosedError);
  expect(() => db.watch(Item, {})).toThrow(ClosedError);
  hold.release();
  await closed;
});

test.each([
  ["with its backlog", false, ["1", "2"]],
  ["once aborted", true, ["1"]],
])("close waits for the body of a loop, %s", async (_, abort, expected) => {
  const path = file();
  const db = await open(path, both);
  const [called, stop] = [latch(), new AbortController()];
  const loop = (async () => {
    for await (const event of db.changes(Item, { signal: stop.signal })) {
      if (event.action === "parity") continue;
      await (called.release() ?? sleep(15));
      await db.insert(Host, { id: `${event.model.id}` });
    }
  })();
  await db.insertMany(Item, items(2));
  await called;
  if (abort) stop.abort();
  await Promise.all([db.close(), loop]);
  expect(ids((await store(both, {}, path)).list(Host))).toEqual(expected);
});

test("a loop's body may close the store", async () => {
  const db = await store([Item], { timeout: 600_000 });
  const actions = [];
  for await (const { action } of db.changes(Item)) {
    actions.push(action);
    await db.close();
  }
  expect(actions).toEqual(["parity"]);
});

test("close waits for a transaction, a read view, and rows that are still arriving", async () => {
  const path = file();
  const db = await open(path, both);
  const seen = [];
  db.watch(Item, ({ model }) => seen.push(model.id));
  async function* slowly() {
    for (const row of items(2, 2)) yield await sleep(10, row);
  }
  const work = [
    db.transaction(async (tx) => tx.insert(Item, await sleep(10, { id: 1 })).id),
    db.read(async (view) => view.count(await sleep(40, Item))),
    db.insertMany(Item, slowly()),
  ];
  await db.close();
  expect([await Promise.all(work), seen]).toEqual([
    [1, 0, 2],
    [1, 2, 3],
  ]);
});

test("past its timeout, close undoes a bulk write that is under way", async () => {
  const path = file();
  const db = await open(path, [Item], { timeout: 20 });
  function* endless() {
    for (;;) yield {};
  }
  const outcomes = [db.insertMany(Item, endless()), db.insert(Item, {})].map((it) =>
    it.catch((error) => error.name),
  );
  await setImmediate();
  await db.close();
  expect(await outcomes[0]).toBe("ClosedError");
  expect(await outcomes[1]).toMatch(/ClosedError|BusyError/);
  expect((await store([Item], {}, path)).count(Item)).toBe(0);
});

test.each([
  ["a queued write", 500, (db) => db.insert(Item, {})],
  ["a bulk write that outlasts it", 20, (db) => db.insertMany(Item, items(60_000))],
  [
    "a handler's write",
    1000,
    (db) => {
      const written = latch();
      db.watch(Host, { parity: () => db.insert(Item, {}).then(written.release) });
      return written;
    },
  ],
])("past its timeout, close tells the watches that have missed %s", async (_, timeout, write) => {
  const db = await open(file(), both, { timeout });
  const logs = both.map(() => []);
  for (const [at, model] of both.entries()) {
    const note = (what) => void logs[at].push(what);
    await db.watch(model, { error: ({ name }) => note(name), end: () => note("end") }).caughtUp();
  }
  const hold = latch();
  const view = db.read(() => hold).catch(() => {});
  await Promise.all([write(db), db.close()]);
  hold.release();
  await view;
  await eventually(() => logs).toEqual([["ClosedError", "end"], ["end"]]);
});

test("past its timeout, close tells a watch whose missed changes are trimmed already", async () => {
  const db = await open(file(), both, { timeout: 300, journal: { max: 8 } });
  const log = [];
  await db.watch(Item, { error: ({ name }) => log.push(name) }).caughtUp();
  const hold = latch();
  const view = db.read(() => hold).catch(() => {});
  const write = db.transaction((tx) => {
    tx.insert(Item, {});
    for (let n = 0; n < 100; n++) tx.insert(Host, { id: `h${n}` });
  });
  await Promise.all([write, db.close()]);
  hold.release();
  await view;
  await eventually(() => log).toEqual(["ClosedError"]);
});

test.each(["error", "end"])(
  "past its timeout, close refuses a commit from a handler's %s, which no watch could hear of",
  async (method) => {
    const path = file();
    const db = await open(path, both, { timeout: 20 });
    const [outcome, parity] = [latch(), latch()];
    const tx = await db.begin();
    tx.insert(Item, {});
    const commit = () => {
      try {
        outcome.release(tx.commit());
      } catch ({ name }) {
        outcome.release(name);
      }
    };
    const hang = () => {
      parity.release();
      return latch();
    };
    db.watch(Host, { parity: hang, error() {}, [method]: commit });
    await parity;
    await db.close();
    expect(await outcome).toBe("ClosedError");
    expect((await store(both, {}, path)).count(Item)).toBe(0);
  },
);

test("a write whose async source hangs is refused once the close has run out of time", async () => {
  const path = file();
  const db = await open(path, [Item], { timeout: 20 });
  async function* hanging() {
    yield {};
    await latch();
  }
  const outcome = db.reconcile(Item, hanging()).catch((error) => error.name);
  await db.close();
  expect(await outcome).toBe("ClosedError");
  expect((await store([Item], {}, path)).count(Item)).toBe(0);
});

test.skipIf(process.platform === "win32")(
  "a process that follows the recipe for SIGTERM exits by itself, and resumes with nothing lost or repeated",
  async () => {
    const path = file();
    const db = await store(both, {}, path);
    const since = db.position;
    await db.insertMany(Item, items(500));
    const running = start([
      script(`
        import { setTimeout as sleep } from "node:timers/promises";
        const db = await mw.open(process.argv[2]);
        const { Item, Host } = db.models;
        const stop = new AbortController();
        const handle = async ({ model }) => db.insert(Host, { id: await sleep(20, "" + model.id) });
        const watch = db.watch(Item, handle, { signal: stop.signal, since: ${since} });
        process.once("SIGTERM", async () => {
          stop.abort();
          await db.close();
          console.log(watch.position);
        });
        console.log("ready");`),
      path,
    ]);
    await once(running.child.stdout, "data");
    await eventually(() => db.count(Host)).toBeGreaterThan(1);
    running.child.kill("SIGTERM");
    expect([await running.exited, running.stderr]).toEqual([0, ""]);
    const rest = await resumed(db, Item, Number(running.lines[1]));
    expect(rest).toEqual(ids(items(500)).slice(db.count(Host)));
  },
);

test("a loop's body that closes the store itself does not wait out the timeout", async () => {
  const db = await open(":memory:", [Item], { timeout: 600_000 });
  const actions = [];
  for await (const { action } of db.changes(Item, { snapshot: false })) {
    await sleep(1);
    await db.close();
    actions.push(action);
  }
  expect(actions).toEqual(["parity"]);
});
