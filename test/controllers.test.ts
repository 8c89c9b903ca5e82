import { getEventListeners } from "node:events";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import {
  ClosedError,
  control,
  Eq,
  Gt,
  int,
  int64,
  json,
  model,
  relate,
  SchemaError,
  text,
  ValidationError,
} from "modelwatch";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import {
  Disk,
  eventually,
  file,
  finish,
  Host,
  Item,
  ids,
  inventory,
  items,
  latch,
  runs,
  script,
  store,
  VM,
} from "./support/harness.js";

/** A transaction of more than five changes takes the journal past every watch. */
const tiny = { journal: { keep: 0, minAge: 0, max: 5 } };
const Node = model("Node", { id: text("pk"), name: text("key") });
const Task = model("Task", { id: int("pk"), node: text().nullable(), n: int().default(0) });
const never = { min: 3_600_000 };

const fail = (message = "no") => {
  throw new Error(message);
};

async function filled(count, options = {}, path = file()) {
  const db = await store([Item], options, path);
  await db.insertMany(Item, items(count));
  return db;
}

/** A controller that notes its runs and errors. `runs` and `keys` give those since the last look. */
function observe(db, M, work = () => {}, options = {}) {
  const [log, errors] = [[], []];
  const noted = (run) => {
    log.push(run);
    return work(run);
  };
  const error = (thrown, key) => errors.push([thrown.message, key]);
  const controller = control(db, M, noted, { error, ...options });
  const runs = () => controller.idle().then(() => log.splice(0));
  const keys = async () => (await runs()).map(({ key }) => key);
  return { controller, log, errors, runs, keys };
}

test("a row's large document is that of the run's start, however late it is read", async () => {
  const Doc = model("Doc", { id: int("pk"), body: json("d1") });
  const db = await store([Doc]);
  const body = items(500);
  await db.insert(Doc, { id: 1, body });
  const { runs } = observe(db, Doc);
  const [first] = await runs();
  await db.update(Doc, { id: 1, body: [] });
  expect([first, ...(await runs())].map(({ row }) => row.body)).toEqual([body, []]);
});

/** Resolves once the store's watches have had all that is committed. */
async function delivered(db) {
  using watch = db.watch(Item, {}, { snapshot: false });
  await watch.caughtUp();
}

async function isPending(promise) {
  const pending = Symbol();
  for (let turn = 0; turn < 5; turn++) await nextTurn();
  return (await Promise.race([promise, pending])) === pending;
}

function fakeClock() {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] });
  onTestFinished(() => void vi.useRealTimers());
}

describe("runs", () => {
  test("every row has one run at the start, with all its fields", async () => {
    const db = await inventory();
    const vm = await db.insert(VM, { host: "h1", name: "web", disks: [1] });
    const { runs, log } = observe(db, VM);
    expect(log).toEqual([]);
    expect(await runs()).toEqual([
      { key: vm.id, row: vm, last: undefined, failures: 0, signal: expect.any(AbortSignal) },
    ]);
  });

  test("an insert, an update and a delete each give a run, and a write of the same values none", async () => {
    const db = await filled(0);
    const { runs } = observe(db, Item);
    await db.insert(Item, { id: 1 });
    expect(await runs()).toMatchObject([{ key: 1, row: { n: 0 } }]);
    await db.update(Item, { id: 1, n: 5 });
    expect(await runs()).toMatchObject([{ key: 1, row: { n: 5 }, last: undefined }]);
    await db.update(Item, { id: 1, n: 5 });
    expect(await runs()).toEqual([]);
    await db.delete(Item, 1);
    expect(await runs()).toMatchObject([{ key: 1, row: undefined, last: { n: 5 } }]);
  });

  test("changes during a run give one more run, which does not begin beside it", async () => {
    const db = await filled(1);
    const hold = latch();
    const { controller, runs } = observe(db, Item, () => hold, { concurrency: 4 });
    await eventually(() => controller.stats.running).toBe(1);
    for (const n of [1, 2, 3]) await db.update(Item, { id: 1, n });
    await delivered(db);
    expect(controller.stats).toEqual({ waiting: 1, running: 1, failing: 0 });
    hold.release();
    expect((await runs()).map(({ row }) => row.n)).toEqual([0, 3]);
  });

  test("work that writes its own row has one more run, and then rests", async () => {
    const db = await filled(1);
    const { keys } = observe(db, Item, ({ key }) => db.update(Item, { id: key, note: "done" }));
    expect([...(await keys()), ...(await keys())]).toEqual([1, 1]);
    expect(await keys()).toEqual([]);
  });

  test.each([
    [undefined, 1],
    [3, 3],
  ])("with concurrency %s, %i keys run at once", async (concurrency, running) => {
    const hold = latch();
    const { controller, keys } = observe(await filled(8), Item, () => hold, { concurrency });
    await eventually(() => controller.stats).toEqual({ waiting: 8 - running, running, failing: 0 });
    hold.release();
    expect(await keys()).toEqual(ids(items(8)));
    expect(controller.stats).toEqual({ waiting: 0, running: 0, failing: 0 });
  });

  test("only matching rows have runs, and one that stops matching has a run without its row", async () => {
    const db = await filled(2);
    await db.update(Item, { id: 2, n: 1 });
    const { controller, runs, keys } = observe(db, Item, undefined, { predicate: Gt("n", 0) });
    expect(await keys()).toEqual([2]);
    await db.update(Item, { id: 1, note: "still out" });
    await db.update(Item, { id: 2, n: 0 });
    expect(await runs()).toMatchObject([{ key: 2, row: undefined, last: { n: 1 } }]);
    controller.enqueue(1);
    expect(await runs()).toMatchObject([{ key: 1, row: undefined, last: undefined }]);
  });

  test("last is at the level of detail, lasts through retries and repeats, and is then forgotten", async () => {
    const db = await inventory();
    const { id } = await db.insert(VM, { host: "h1", name: "web", disks: [1] });
    const steps = [() => {}, fail, () => ({ again: 1 })];
    const deep = observe(db, VM, () => steps.shift()?.(), { detail: 1, backoff: { min: 1 } });
    const shallow = observe(db, VM);
    await Promise.all([deep.runs(), shallow.runs()]);
    await db.delete(VM, id);
    await eventually(() => deep.log.length).toBe(3);
    deep.controller.enqueue(id);
    expect((await deep.runs()).map(({ last }) => last?.disks)).toEqual([[1], [1], [1], undefined]);
    const [{ last }] = await shallow.runs();
    expect([last.name, "disks" in last]).toEqual(["web", false]);
  });

  test("a row that is deleted during its run has last in the next", async () => {
    const db = await filled(1);
    const hold = latch();
    const { controller, runs } = observe(db, Item, () => hold);
    await eventually(() => controller.stats.running).toBe(1);
    await db.delete(Item, 1);
    await delivered(db);
    hold.release();
    expect(await runs()).toMatchObject([{ last: undefined }, { row: undefined, last: { id: 1 } }]);
  });

  test("when passes over updates, but not inserts, deletes or related changes", async () => {
    const db = await inventory();
    const when = vi.fn(({ model, updated }) => model.disks.length !== updated.disks.length);
    const related = [relate(Disk, (disk) => disk.vm)];
    const { keys } = observe(db, VM, undefined, { when, detail: 1, related });
    const { id } = await db.insert(VM, { host: "h1", name: "web" });
    expect(await keys()).toEqual([id]);
    await db.update(VM, { id, cpu: 2 });
    expect(await keys()).toEqual([]);
    await db.update(VM, { id, disks: [1] });
    expect(await keys()).toEqual([id]);
    await db.insert(Disk, { id: "d", vm: id });
    expect(await keys()).toEqual([id]);
    await db.delete(VM, id);
    expect(await keys()).toContain(id);
    expect(when).toHaveBeenCalledTimes(2);
  });

  test("a when that throws is reported, and the key has its run", async () => {
    const db = await filled(1);
    const { keys, errors } = observe(db, Item, undefined, { when: () => fail() });
    await keys();
    await db.update(Item, { id: 1, n: 1 });
    expect([await keys(), errors]).toEqual([[1], [["no", 1]]]);
  });

  test.each([
    ["text", text("pk"), "a"],
    ["int", int("pk"), 7],
    ["int64", int64("pk"), 7n],
  ])("a key of type %s is the same key from a change and from enqueue", async (_, id, key) => {
    const M = model("M", { id, name: text("key") });
    const db = await store([M]);
    await db.insert(M, { id: key, name: "a" });
    const after = latch();
    const { controller, keys } = observe(db, M, undefined, { after });
    for (const given of [key, { id: key }, { name: "a" }, { name: "absent" }])
      controller.enqueue(given);
    after.release();
    expect(await keys()).toEqual([key]);
  });

  test("a readonly store has runs for what another store writes", async () => {
    const path = file();
    const writer = await filled(2, {}, path);
    const { keys, runs } = observe(await store([Item], { readonly: true }, path), Item);
    expect(await keys()).toEqual([1, 2]);
    await writer.delete(Item, 2);
    expect(await runs()).toMatchObject([{ key: 2, last: { id: 2 } }]);
  });

  test("work that always queues itself leaves the event loop its turns", async () => {
    const { controller, log } = observe(await filled(1), Item, () => controller.enqueue(1));
    await eventually(() => log.length).toBeGreaterThan(10);
  });
});

describe("order", () => {
  test("fresh changes go ahead of the backlog, which gets every fourth run", async () => {
    const db = await filled(12);
    const after = latch();
    const { keys } = observe(db, Item, undefined, { after });
    for (const id of [12, 11, 10, 9, 8, 7, 6, 12])
      await db.updateWhere(Item, Eq("id", id), { n: 1 });
    after.release();
    expect(await keys()).toEqual([12, 11, 10, 1, 9, 8, 7, 2, 6, 3, 4, 5]);
  });

  test("under endless fresh changes, the backlog and the retries share every fourth run", async () => {
    const db = await filled(6);
    fakeClock();
    const hold = latch();
    let fresh = 0;
    const work = ({ key, failures }) => {
      if ((key === 1 || key === 2) && !failures) fail();
      if (key === 3) return hold;
      if (key === 0 && ++fresh < 15) controller.enqueue(0);
    };
    const { controller, log, keys } = observe(db, Item, work);
    while (log.length < 3) await nextTurn();
    vi.advanceTimersByTime(100);
    controller.enqueue(0);
    hold.release();
    // The jitter decides which retry is first.
    const order = (await keys()).slice(3).join("").replace(/[12]/g, "r");
    expect(order).toBe("000r" + "0004" + "000r" + "0005" + "0006");
  });
});

describe("failures and delays", () => {
  test.each([
    [undefined, 50, 300_000],
    [{ min: 100, max: 1000 }, 100, 1000],
    [{ max: 20 }, 20, 20],
    [{ min: 400_000 }, 400_000, 400_000],
  ])("with backoff %j the delay doubles from %i to %i", async (backoff, min, max) => {
    const db = await filled(1);
    fakeClock();
    const { controller, runs, errors } = observe(db, Item, () => fail(), { backoff });
    await runs();
    for (let failures = 1; failures <= 16; failures++) {
      const base = min * 2 ** (failures - 1);
      const least = Math.max(min, Math.floor(Math.min(base, max / 1.2)));
      vi.advanceTimersByTime(least - 1);
      expect(controller.stats).toEqual({ waiting: 0, running: 0, failing: 1 });
      vi.advanceTimersByTime(Math.ceil(Math.min(base * 1.2, max)) - least + 1);
      expect(await runs()).toMatchObject([{ failures }]);
    }
    expect(errors).toEqual(Array(17).fill(["no", 1]));
  });

  test("keys that fail together are retried apart", async () => {
    const db = await filled(100);
    fakeClock();
    const { controller } = observe(db, Item, () => fail(), { backoff: { min: 1000 } });
    await controller.idle();
    vi.advanceTimersByTime(1100);
    expect(controller.stats.waiting).toSatisfy((waiting) => waiting > 0 && waiting < 100);
  });

  test("a change ends the delay, and a success ends the retries and the count", async () => {
    const db = await filled(1);
    fakeClock();
    const { controller, runs } = observe(db, Item, async ({ row }) => row.n || fail());
    await runs();
    await db.update(Item, { id: 1, n: 1 });
    expect(await runs()).toMatchObject([{ failures: 1 }]);
    vi.advanceTimersByTime(1000);
    expect([await runs(), controller.stats.failing]).toEqual([[], 0]);
    controller.enqueue(1);
    expect(await runs()).toMatchObject([{ failures: 0 }]);
  });

  test.each([
    [[100], [100]],
    [[100, undefined], [100]],
    [[100, 300], [100]],
    [[300, 100], [100]],
    [[2 ** 32], [2 ** 32]],
    [[Infinity], []],
  ])("runs that return again %o have a later run at %o", async (asked, expected) => {
    const db = await filled(0);
    fakeClock();
    const answers = [...asked];
    const { controller, keys } = observe(db, Item, () => ({ again: answers.shift() }));
    for (const _ of asked) {
      controller.enqueue(1);
      await keys();
    }
    const due = [];
    const began = performance.now();
    for (const at of [99, 100, 300, 2 ** 32 - 1, 2 ** 32]) {
      vi.advanceTimersByTime(began + at - performance.now());
      if ((await keys()).length) due.push(at);
    }
    expect(due).toEqual(expected);
  });

  test("a bad again is a failure, and any other result is ignored", async () => {
    const results = [{ again: -1 }, { again: "5" }, { again: NaN }, null, 5, [1], { id: 1 }];
    const work = ({ key }) => results[key - 1];
    const { controller, errors } = observe(await filled(7), Item, work, { backoff: never });
    await controller.idle();
    expect(errors).toEqual([1, 2, 3].map((key) => [expect.stringContaining("again must"), key]));
    expect(controller.stats).toEqual({ waiting: 0, running: 0, failing: 3 });
  });

  test("a thrown value that is no error reaches error as one", async () => {
    const error = vi.fn();
    await control(await filled(1), Item, () => Promise.reject(7), { error, backoff: never }).idle();
    expect(error.mock.calls).toEqual([[expect.objectContaining({ cause: 7 }), 1]]);
  });

  test.each([
    ["a failure, with no error option", undefined, "no"],
    ["what error throws", () => fail("worse"), "worse"],
    ["what error rejects with", async () => fail("worse"), "worse"],
  ])("the store's error event gets %s", async (_, error, message) => {
    const db = await filled(2);
    const heard = [];
    db.on("error", (it) => heard.push(it.message));
    await control(db, Item, () => fail(), { error, backoff: never }).idle();
    await eventually(() => heard).toEqual([message, message]);
  });
});

describe("related models", () => {
  async function related(map, options = undefined, settings = {}) {
    const db = await store([Node, Task], settings);
    await db.insertMany(
      Node,
      ["a", "b", "c"].map((id) => ({ id, name: id.toUpperCase() })),
    );
    const seen = observe(db, Node, undefined, { related: [relate(Task, map, options)] });
    await seen.keys();
    return { db, ...seen };
  }

  test("a row queues the keys that it maps to before and after each change", async () => {
    const { db, keys } = await related((task) => task.node);
    await db.insert(Task, { id: 1, node: "a" });
    expect(await keys()).toEqual(["a"]);
    await db.update(Task, { id: 1, node: "b" });
    expect(await keys()).toEqual(["a", "b"]);
    await db.delete(Task, 1);
    expect(await keys()).toEqual(["b"]);
    await db.insert(Task, { id: 2 });
    expect(await keys()).toEqual([]);
  });

  test("rows that are there at the start give no second run", async () => {
    const db = await inventory();
    await db.insert(VM, { host: "h1", name: "web" });
    const { keys } = observe(db, Host, undefined, { related: [relate(VM, (vm) => vm.host)] });
    expect([await keys(), await keys()]).toEqual([["h1"], []]);
  });

  test("an array may hold keys, natural keys and null", async () => {
    const { db, keys } = await related(() => ["c", null, { name: "A" }, { name: "Z" }, "gone"]);
    await db.insert(Task, {});
    expect(await keys()).toEqual(["c", "a", "gone"]);
  });

  test("a row that leaves a natural key queues it, though its row came later", async () => {
    const { db, keys } = await related((task) => ({ name: task.node }));
    await db.insert(Task, { id: 1, node: "D" });
    expect(await keys()).toEqual([]);
    await db.insert(Node, { id: "d", name: "D" });
    expect(await keys()).toEqual(["d"]);
    await db.update(Task, { id: 1, node: "A" });
    expect(await keys()).toEqual(["d", "a"]);
  });

  test("a mapping that reads the store still queues what it gave before", async () => {
    const { db, keys } = await related((task) => db.get(Task, task.id)?.node);
    await db.insert(Task, { id: 1, node: "a" });
    await keys();
    await db.delete(Task, 1);
    expect(await keys()).toEqual(["a"]);
  });

  test("with a predicate, only rows that match or did match queue keys", async () => {
    const { db, keys } = await related((task) => task.node, { predicate: Gt("n", 0) });
    await db.insert(Task, { id: 1, node: "a" });
    expect(await keys()).toEqual([]);
    await db.update(Task, { id: 1, node: "b", n: 1 });
    expect(await keys()).toEqual(["b"]);
    await db.update(Task, { id: 1, node: "c", n: 0 });
    expect(await keys()).toEqual(["b"]);
  });

  test("the row is at detail 0 unless more is asked for", async () => {
    const db = await inventory();
    const related = [undefined, { detail: 1 }].map((options) =>
      relate(VM, (vm) => vm.disks ?? "shallow", options),
    );
    const { keys } = observe(db, Host, undefined, { related });
    await keys();
    await db.insert(VM, { host: "h1", name: "web", disks: ["deep"] });
    expect((await keys()).sort()).toEqual(["deep", "shallow"]);
  });

  test("a mapping that throws or gives a bad key is reported without a key, and goes on", async () => {
    const { db, keys, errors } = await related(({ id }) =>
      id === 1 ? fail() : id === 2 ? 5 : "a",
    );
    await db.insertMany(Task, items(3));
    expect(await keys()).toEqual(["a"]);
    expect(errors).toEqual([
      ["no", undefined],
      [expect.stringContaining("Node.id must be"), undefined],
    ]);
  });

  test("a compaction loses no key that a related row left or came to", async () => {
    const { db, keys, errors } = await related((task) => task.node, undefined, tiny);
    await db.insert(Task, { id: 1, node: "left" });
    await keys();
    await db.transaction((tx) => {
      tx.update(Task, { id: 1, node: "came" });
      tx.insertMany(Task, items(20, 2));
    });
    expect(new Set(await keys())).toEqual(new Set(["a", "b", "c", "left", "came"]));
    await db.delete(Task, 1);
    expect([await keys(), errors]).toEqual([["came"], []]);
  });
});

describe("lost history", () => {
  test("each compaction gives every known key a run, deleted ones included", async () => {
    const db = await filled(30, tiny);
    const { runs, errors } = observe(db, Item);
    await runs();
    for (const left of [20, 10]) {
      await db.deleteWhere(Item, Gt("id", left));
      const all = await runs();
      expect(new Set(ids(all.flatMap(({ row }) => row ?? []))).size).toBe(left);
      expect(all.filter(({ row }) => !row).map(({ key, last }) => [key, last])).toEqual(
        ids(items(10, left + 1)).map((key) => [key, undefined]),
      );
    }
    await db.delete(Item, 1);
    expect([await runs(), errors]).toMatchObject([[{ key: 1, last: { id: 1 } }], []]);
  });

  test.each([
    ["migration", model("Node", { ...Node.fields, more: int().default(0) }), {}],
    ["reset", Node, { reset: true }],
  ])("another store's %s of the model is reported once, and stops it", async (_, M, options) => {
    const path = file();
    const db = await store([Node], {}, path);
    await db.insert(Node, { name: "A" });
    const { controller, runs, errors } = observe(db, Node);
    const [{ signal }] = await runs();
    await store([M], options, path);
    await expect(controller.idle()).rejects.toThrow(SchemaError);
    expect([errors, signal.aborted]).toEqual([[[expect.any(String), undefined]], true]);
  });
});

describe("after and idle", () => {
  test("changes are gathered until after resolves, and share one run", async () => {
    const db = await filled(2);
    const after = latch();
    const { controller, runs } = observe(db, Item, undefined, { after });
    await db.delete(Item, 2);
    await delivered(db);
    expect(await isPending(controller.idle())).toBe(true);
    expect(controller.stats).toEqual({ waiting: 2, running: 0, failing: 0 });
    await db.update(Item, { id: 1, n: 1 });
    after.release();
    expect(await runs()).toMatchObject([{ last: { id: 2 } }, { row: { id: 1, n: 1 } }]);
  });

  test("an after that rejects is reported, and stops the controller before any run", async () => {
    const db = await filled(1);
    const after = Promise.reject(new Error("no"));
    const { controller, log, errors } = observe(db, Item, undefined, { after });
    await expect(controller.idle()).rejects.toThrow("no");
    expect([log, errors]).toEqual([[], [["no", undefined]]]);
  });

  test.each([
    ["resolves", () => {}],
    ["rejects", fail],
  ])("an after that %s once the controller has stopped has no effect", async (_, settle) => {
    const gate = latch();
    const after = gate.then(() => settle());
    const { controller, log, errors } = observe(await filled(1), Item, undefined, { after });
    await controller.stop();
    gate.release();
    await isPending(latch());
    expect([log, errors]).toEqual([[], []]);
  });

  test("idle waits for the run under way, and for the run that a change during it is owed", async () => {
    const db = await filled(1);
    const holds = [latch(), latch()];
    const { controller } = observe(db, Item, ({ row }) => holds[row.n]);
    await eventually(() => controller.stats.running).toBe(1);
    await db.update(Item, { id: 1, n: 1 });
    const idle = controller.idle();
    for (const hold of holds) {
      expect(await isPending(idle)).toBe(true);
      hold.release();
    }
    await expect(idle).resolves.toBeUndefined();
  });

  test("idle resolves beside work that changes its row without end", async () => {
    const db = await filled(1);
    const { controller } = observe(db, Item, ({ row }) => db.update(Item, { id: 1, n: row.n + 1 }));
    await controller.idle();
    expect(db.get(Item, 1).n).toBeGreaterThan(0);
  });

  test("a stop rejects the idle that waits, and each later one", async () => {
    const db = await filled(1);
    const { controller } = observe(db, Item, undefined, { after: latch() });
    const idle = controller.idle().catch((error) => error);
    await isPending(idle);
    await controller.stop();
    expect(await idle).toBeInstanceOf(ClosedError);
    await db.close();
    await expect(controller.idle()).rejects.toThrow(ClosedError);
  });
});

describe("stopping", () => {
  const ways = ["stop", "dispose", "abort", "close"];
  const orders = ways.flatMap((first) => ways.map((second) => [first, second]));

  test.each(orders)("%s and then %s wait for work that still writes", async (...order) => {
    const path = file();
    const db = await filled(5, {}, path);
    const [hold, aborter] = [latch(), new AbortController()];
    const work = async ({ key }) => {
      await hold;
      await db.update(Item, { id: key, n: 1 });
      await nextTurn();
      await db.transaction((tx) => tx.update(Item, { id: key, n: db.get(Item, key).n + 1 }));
      return { again: 0 };
    };
    const options = { concurrency: 2, signal: aborter.signal };
    const { controller, log, errors } = observe(db, Item, work, options);
    await eventually(() => log.length).toBe(2);
    const ends = {
      stop: controller.stop,
      dispose: controller[Symbol.asyncDispose],
      abort: () => aborter.abort(),
      close: () => db.close(),
    };
    const waits = [];
    for (const way of order) {
      const wait = ends[way]();
      expect(log[0].signal.aborted).toBe(true);
      if (wait) expect(await isPending(wait)).toBe(true);
      waits.push(wait);
    }
    controller.enqueue(5);
    hold.release();
    await Promise.race([...waits.filter(Boolean), controller.stop()]);
    expect((await store([Item], {}, path)).list(Item).map(({ n }) => n)).toEqual([2, 2, 0, 0, 0]);
    await Promise.all(waits);
    expect([log.length, errors, getEventListeners(aborter.signal, "abort")]).toEqual([2, [], []]);
    expect(controller.stats).toEqual({ waiting: 0, running: 0, failing: 0 });
  });

  test("the abort of what work awaits is no failure, but another error during the stop is", async () => {
    const work = async ({ key, signal }) => {
      const long = sleep(3_600_000, undefined, { signal });
      await (key === 1 ? long : long.catch(() => (key === 2 ? signal.throwIfAborted() : fail())));
    };
    const { controller, log, errors } = observe(await filled(3), Item, work, { concurrency: 3 });
    await eventually(() => log.length).toBe(3);
    await controller.stop();
    expect(errors).toEqual([["no", 3]]);
  });

  test("work may stop its own controller, where it does not await that", async () => {
    const { controller, log } = observe(await filled(3), Item, () => void controller.stop(), {
      concurrency: 3,
    });
    await expect(controller.idle()).rejects.toThrow(ClosedError);
    await controller.stop();
    expect(log).toHaveLength(1);
  });

  test("a signal that has aborted already lets no run begin", async () => {
    const signal = AbortSignal.abort();
    const { controller, log } = observe(await filled(1), Item, undefined, { signal });
    await expect(controller.idle()).rejects.toThrow(ClosedError);
    expect(log).toEqual([]);
  });

  test("a close gives up on work that hangs after the store's timeout", async () => {
    const db = await filled(1, { timeout: 50 });
    const hold = latch();
    const work = () => hold.then(() => db.insert(Item, {}));
    const { controller, log, errors } = observe(db, Item, work);
    await eventually(() => log.length).toBe(1);
    await db.close();
    hold.release();
    await controller.stop();
    expect(errors).toEqual([[expect.stringContaining("closed"), 1]]);
  });

  test("a controller keeps the process alive, and its delays do not outlast its stop", async () => {
    const program = script(`
      const M = mw.model("M", { id: mw.int("pk") });
      const db = await mw.open(process.argv[2], [M]);
      const work = ({ key }) => (key === 1 ? { again: 3_600_000 } : Promise.reject());
      const controller = mw.control(db, M, work, { backoff: { min: 3_600_000 }, error() {} });
      setTimeout(async () => {
        await db.insertMany(M, [{}, {}]);
        await controller.idle();
        console.log(controller.stats.failing);
        await controller.stop();
      }, 50).unref();`);
    expect(await finish([program, file()])).toMatchObject({ code: 0, stdout: "1", stderr: "" });
  });
});

describe("misuse", () => {
  test.each([
    ["control has no option 'concurency'", { concurency: 2 }],
    ["concurrency must be", { concurrency: 0 }],
    ["concurrency must be", { concurrency: 1.5 }],
    ["related must be an array", { related: relate(Item, () => null) }],
    ["related must be an array", { related: [Item] }],
    ["Node", { related: [relate(Node, () => null)] }],
    ["nope", { predicate: Eq("nope", 1) }],
    ["when must be a function", { when: true }],
    ["detail must be", { detail: 10 }],
    ["after must be a promise", { after: () => {} }],
    ["backoff takes options", { backoff: 5 }],
    ["backoff.min must be", { backoff: { min: 0 } }],
    ["backoff.max must be", { backoff: { max: 0 } }],
    ["backoff.max must be", { backoff: { max: "1m" } }],
    ["backoff.max must be", { backoff: { min: 10, max: 5 } }],
    ["error must be a function", { error: "log" }],
    ["signal must be an AbortSignal", { signal: {} }],
  ])("a bad option is refused with %j, and nothing runs", async (message, options) => {
    const db = await filled(1);
    const work = vi.fn();
    expect(() => control(db, Item, work, options)).toThrow(message);
    await isPending(latch());
    expect(work).not.toHaveBeenCalled();
  });

  test("a wrong store, model, work, key or relation is refused at once", async () => {
    const db = await filled(0);
    const work = () => {};
    expect(() => control({}, Item, work)).toThrow("is not a store");
    expect(() => control(db, Node, work)).toThrow("Node");
    expect(() => control(db, Item, {})).toThrow("work must be a function");
    const controller = control(db, Item, work);
    for (const key of ["1", null, undefined, {}])
      expect(() => controller.enqueue(key)).toThrow(ValidationError);
    expect(() => relate("Item", work)).toThrow("model");
    expect(() => relate(Item, "id")).toThrow("must be a function");
    expect(() => relate(Item, work, { detail: -1 })).toThrow("detail must be");
    expect(() => relate(Item, work, { when: work })).toThrow("relate has no option 'when'");
    expect(() => relate(Item, work, { predicate: Eq("nope", 1) })).toThrow("nope");
    const closing = db.close();
    expect(() => control(db, Item, work)).toThrow(ClosedError);
    await closing;
  });
});

test("under random changes, failures and durations, each key's runs are apart and its last is current", async () => {
  const id = fc.integer({ min: 1, max: 5 });
  const write = fc.oneof(
    fc.record({ put: fc.constant(Item), id, n: fc.nat(4) }),
    fc.record({ put: fc.constant(Task), id, n: id }),
    fc.record({ remove: fc.constantFrom(Item, Task), id }),
  );
  const step = fc.record({
    writes: fc.array(write, { maxLength: 3 }),
    enqueue: fc.option(id, { freq: 2 }),
    compact: fc.nat(5).map((n) => n === 5),
    turns: fc.nat(3),
    idle: fc.nat(5).map((n) => n === 5),
  });
  const outcome = fc.record({
    turns: fc.nat(8),
    end: fc.constantFrom("ok", "ok", "fail", "again"),
  });
  const history = fc.record({
    concurrency: fc.integer({ min: 1, max: 4 }),
    steps: fc.array(step, { minLength: 5, maxLength: 30, size: "max" }),
    outcomes: fc.array(outcome, { maxLength: 60, size: "max" }),
  });

  const db = await store([Item, Task], tiny);

  async function check({ concurrency, steps, outcomes }) {
    for (const M of [Item, Task]) await db.reconcile(M, []);
    const predicate = Gt("n", 0);
    /** What a run must have seen: its row, and the tasks that refer to it. */
    const stateOf = (key, row) => row && { n: row.n, tasks: ids(db.list(Task, byKey(key))) };
    const byKey = (key) => ({ predicate: Eq("n", key) });
    const [running, seen, failed, faults] = [new Set(), new Map(), new Map(), []];
    const left = [...outcomes];
    const work = async ({ key, row, failures }) => {
      if (running.has(key)) faults.push(`two runs of ${key}`);
      if (running.add(key).size > concurrency) faults.push("too many runs");
      if (failures !== (failed.get(key) ?? 0))
        faults.push(`${key} has not failed ${failures} times`);
      seen.set(key, stateOf(key, row));
      const { turns = 0, end = "ok" } = left.shift() ?? {};
      for (let turn = 0; turn < turns; turn++) await nextTurn();
      running.delete(key);
      if (end === "fail") fail(`run ${failed.set(key, failures + 1).get(key)}`);
      failed.delete(key);
      return end === "again" ? { again: turns } : undefined;
    };
    await using controller = control(db, Item, work, {
      predicate,
      concurrency,
      related: [relate(Task, (task) => task.n)],
      backoff: { min: 1, max: 4 },
      error: ({ message }) => message.startsWith("run") || faults.push(message),
    });
    const expectCurrent = async () => {
      await controller.idle();
      const rows = new Map(db.list(Item, { predicate }).map((row) => [row.id, row]));
      for (const { id: key } of items(5))
        expect([key, seen.get(key)]).toEqual([key, stateOf(key, rows.get(key))]);
    };

    for (const { writes, enqueue, compact, turns, idle } of steps) {
      await db.transaction((tx) => {
        for (const { put, remove, ...row } of writes) {
          if (put) tx.upsert(put, row);
          else tx.delete(remove, row.id);
        }
        if (!compact) return;
        tx.insertMany(Item, items(6, 100));
        tx.deleteWhere(Item, Gt("id", 99));
      });
      if (enqueue && !idle) controller.enqueue(enqueue);
      for (let turn = 0; turn < turns; turn++) await nextTurn();
      if (idle) await expectCurrent();
    }
    await expectCurrent();
    left.length = 0;
    await expect.poll(() => failed.size + running.size, { timeout: 10_000, interval: 1 }).toBe(0);
    await expectCurrent();
    expect([faults, controller.stats.failing]).toEqual([[], 0]);
  }

  await fc.assert(fc.asyncProperty(history, check), runs(60));
});
