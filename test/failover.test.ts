// Who leads, and what the replicas do when NATS or the way to it fails.
import { cpSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import Database from "better-sqlite3";
import { And, ClosedError, NotLeaderError } from "modelwatch";
import { describe, expect } from "vitest";
import { Host, Item, ids, items, latch, record, replicate, table } from "./support/harness.js";
import { soon, until } from "./support/nats.js";
import { confirm, expectLevel, leads, SHORT, scenes } from "./support/replicas.js";

const test = scenes("failover");
const short = { lease: SHORT };
const put = (node, id, note = null) => confirm(node, (db) => db.upsert(Item, { id, note }));
const held = ({ db }) => ids(table(db, Item));
const isPending = (promise) => Promise.race([promise.then(() => false), sleep(100, true)]);

describe("the lead", () => {
  test("goes to one of the candidates that start together", async (scene) => {
    const nodes = await Promise.all([1, 2, 3, 4].map(() => scene.store()));
    await Promise.all(nodes.map((it) => it.stand().replica.caughtUp()));
    const leaders = nodes.filter((it) => it.signals.length);
    expect(leaders.map((it) => it.replica.role)).toEqual(["leader"]);
    await put(leaders[0], 1);
    await expectLevel(leaders[0], ...nodes);
  });

  test("stays with an idle leader, whose heartbeats keep the lease", async (scene) => {
    const [a, b] = [await scene.leader({ lease: 3000 }), await scene.candidate({ lease: 3000 })];
    await until(async () => (await scene.messages()).filter((it) => it.type === "beat").length > 7);
    expect([a.signals.map((it) => it.aborted), b.signals]).toEqual([[false], []]);
  });

  test("ends for a leader that is cut off before another's begins, and its last writes are undone", async (scene) => {
    const a = await scene.leader(short);
    await put(a, 1);
    const [b, check] = [await scene.store(), replicate(a.db, Item)];
    const roles = [];
    await b.stand({ lease: 2 * SHORT, lead: () => roles.push(a.replica.role) }).replica.caughtUp();
    await leads(a);
    const events = record(a.db, Item);
    a.proxy.cut();
    await a.db.insert(Item, { id: 2 });
    expect(a.replica.lag).toBe(1);
    await expect(a.replica.caughtUp()).rejects.toThrow(NotLeaderError);
    expect([a.signals.at(-1).aborted, held(a)]).toEqual([true, [1, 2]]);
    await leads(b);
    a.proxy.mend();
    await expectLevel(b, a);
    await check();
    expect([roles[0], await events.summary()]).toEqual(["follower", ["created 2", "deleted 2"]]);
    expect(a.errors.some((it) => it instanceof NotLeaderError)).toBe(true);
  });

  test("takes with it the writes that were open or queued", async (scene) => {
    const a = await scene.leader(short);
    const [entered, hold] = [latch(), latch()];
    const open = a.db.transaction(async (tx) => {
      await tx.insert(Item, { id: 1 });
      entered.release();
      await hold;
    });
    await entered;
    const outcomes = Promise.allSettled([open, a.db.insert(Item, { id: 2 })]);
    a.proxy.cut();
    await until(() => a.signals.at(-1).aborted);
    a.proxy.mend();
    // Long enough for it to lead again, if it did not wait for the transaction.
    await sleep(2 * SHORT);
    hold.release();
    for (const { reason } of await outcomes) expect(reason).toBeInstanceOf(NotLeaderError);
    await put(a, 3);
    expect(held(a)).toEqual([3]);
  });

  for (const [how, fail] of Object.entries({
    throws(error) {
      throw error;
    },
    rejects: (error) => Promise.reject(error),
  })) {
    test(`passes on where the callback ${how}`, async (scene) => {
      const [first, error] = [await scene.leader(), new Error("no cluster")];
      const failing = (await scene.store()).stand({ lead: () => fail(error) });
      await failing.replica.caughtUp();
      await first.replica.stop();
      await until(() => failing.errors.length);
      await scene.leader();
      expect([failing.errors, failing.replica.role]).toEqual([[error], "follower"]);
    });
  }

  test("is fenced: a deposed leader's late messages are refused, however many were due", async (scene) => {
    // This leader's own lease never ends, so only the stream can stop it.
    const a = await scene.leader({ lease: 3_600_000 });
    a.proxy.hold("up");
    await a.db.insert(Item, { id: 1, note: "x".repeat(1_000_000) });
    const outcome = a.replica.caughtUp().catch((error) => error);
    const b = await scene.leader(short);
    await put(b, 2);
    a.proxy.mend();
    expect(await outcome).toBeInstanceOf(NotLeaderError);
    await expectLevel(b, a);
    expect(held(a)).toEqual([2]);
    expect((await scene.messages()).filter((it) => it.body.includes("xxx"))).toEqual([]);
  });

  test("is taken over without the half transaction that a leader left", async (scene) => {
    const a = await scene.leader({ lease: 3_600_000 });
    const follower = await scene.follower();
    const events = record(follower.db, Item);
    let sent = 0;
    a.proxy.onData = (way, data) => {
      if (way === "up") sent += data.length;
      if (sent > 400_000) a.proxy.hold("up");
    };
    await a.db.insertMany(
      Item,
      items(1000).map((it) => ({ ...it, note: "x".repeat(1000) })),
    );
    await until(async () => (await scene.messages()).some((it) => it.type === "changes"));
    const b = await scene.leader(short);
    await put(b, 0);
    await expectLevel(b, follower, await scene.follower());
    expect(await events.summary()).toEqual(["created 0"]);
    a.proxy.onData = undefined;
  });
});

test("a first leader has a lag until its rows are in the stream", async (scene) => {
  const a = await scene.store();
  await a.db.insertMany(Item, items(3));
  a.proxy.onData = (_, data) => data.includes('"snapshot"') && a.proxy.hold("up");
  await leads(a.stand());
  expect(a.replica.lag).toBe(1);
  a.proxy.onData = undefined;
  a.proxy.mend();
  await a.replica.caughtUp();
  expect(a.replica.lag).toBe(0);
});

describe("a first leader that goes before its snapshot is whole", () => {
  async function interrupted(scene, rows) {
    const a = await scene.store();
    await a.db.insertMany(Item, rows);
    a.proxy.onData = (_, data) => data.includes('"snapshot"') && a.proxy.hold("up");
    a.stand(short);
    await until(() => a.signals[0]?.aborted);
    a.proxy.cut();
    await a.replica.stop();
    a.proxy.onData = undefined;
    a.proxy.mend();
    return [a, (await scene.store()).stand(short)];
  }

  test("keeps the rows that it brought, since an empty candidate waits for it", async (scene) => {
    const [a, b] = await interrupted(scene, items(3));
    await until(() => b.signals.length || b.errors.some((it) => /has the rows/.test(it.message)));
    await put(a.stand(short), 4);
    await b.replica.caughtUp();
    expect(held(b)).toEqual([1, 2, 3, 4]);
  });

  test("is replaced, where it brought none", async (scene) => {
    const [a, b] = await interrupted(scene, []);
    await put(b, 1);
    await a.follow().replica.caughtUp();
    expect(held(a)).toEqual([1]);
  });
});

describe("the connection", () => {
  test("a message whose acknowledgement was lost is stored once, and the lead goes on", async (scene) => {
    const a = await scene.leader({ lease: 9000 });
    a.proxy.onData = (way, data) => way === "up" && data.includes("once") && a.proxy.hold("down");
    await a.db.insert(Item, { note: "once" });
    const stored = async () => (await scene.messages()).filter((it) => it.body.includes("once"));
    await until(async () => (await stored()).length);
    a.proxy.onData = undefined;
    a.proxy.cut();
    a.proxy.mend();
    await a.replica.caughtUp();
    expect([(await stored()).length, a.signals.length]).toEqual([1, 1]);
  });

  test("a follower reads on without NATS, and catches up on messages lost on the way", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.follower(short)];
    await put(a, 1);
    await b.replica.caughtUp();
    const events = record(b.db, Item);
    b.proxy.hold("down");
    for (const note of ["a", "b"]) await put(a, 1, note);
    b.proxy.cut();
    const level = b.replica.caughtUp();
    expect([await isPending(level), b.db.get(Item, 1).note]).toEqual([true, null]);
    b.proxy.mend();
    await put(a, 1, "c");
    await level;
    await expectLevel(a, b);
    expect((await events.all()).map((it) => it.updated.note)).toEqual(["a", "b", "c"]);
  });

  test("caughtUp() resolves on a follower that can only go from one snapshot to the next", async (scene) => {
    const [a, b] = [await scene.leader({ journal: { max: 5 } }), await scene.store()];
    await a.db.insertMany(Item, items(10));
    await a.replica.caughtUp();
    // Whenever it has a consumer made, the leader gets ahead of it by a snapshot.
    let busy = true;
    b.proxy.onData = async (way, data) => {
      if (!busy || way !== "up" || !/CONSUMER.CREATE|STREAM.INFO/.test(data)) return;
      b.proxy.hold("up");
      if (b.db.count(Item)) await a.db.updateWhere(Item, And(), { note: `${performance.now()}` });
      await a.replica.caughtUp();
      b.proxy.mend();
    };
    await b.follow().replica.caughtUp();
    expect(held(b)).toEqual(ids(items(10)));
    busy = false;
    await expectLevel(a, b);
  });

  test("a consumer that has gone is made again", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.follower(short)];
    const { consumers } = scene.nats.manager;
    await soon(async () => {
      const [{ name }] = await consumers.list(scene.stream).next();
      await consumers.delete(scene.stream, name);
    });
    await put(a, 1);
    await expectLevel(a, b);
  });

  test("a stop does not wait for NATS, and rejects those who do", async (scene) => {
    const [a, b] = [await scene.leader(short), await scene.follower()];
    await leads(a);
    for (const { proxy } of [a, b]) proxy.cut();
    await a.db.insert(Item, {});
    const outcomes = Promise.allSettled([a, b].map((it) => it.replica.caughtUp()));
    await Promise.all([a.db.close(), b.db.close()]);
    expect((await outcomes).map((it) => it.reason)).toEqual([
      expect.any(NotLeaderError),
      expect.any(ClosedError),
    ]);
  });
});

describe("a stop or a close", () => {
  const notes = (count, length) => items(count).map(({ id }) => ({ id, note: "x".repeat(length) }));

  test("is over before the store's next replica begins", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.follower()];
    const events = record(a.db, Item);
    await a.db.insertMany(Item, notes(3000, 2000));
    const confirmed = a.replica.caughtUp();
    void a.replica.stop();
    a.stand();
    await confirmed;
    await leads(a);
    await expectLevel(a, b);
    expect([b.db.count(Item), (await events.all()).length]).toEqual([3000, 3000]);
  });

  test("keeps the lead for handlers, though it refuses the writes of the lead callback", async (scene) => {
    const a = await scene.store({ models: [Item, Host] });
    const [refused, begun] = [latch(), latch()];
    async function lead() {
      await begun;
      for (;;) {
        await a.db
          .upsert(Item, { id: 1 })
          .catch((error) => Promise.reject(refused.release() ?? error));
        await sleep(5);
      }
    }
    a.stand({ lead });
    await leads(a);
    const b = await scene.follower({ models: [Item, Host] });
    await a.db.insert(Item, { id: 1 });
    a.db.watch(Item, async () => {
      await (begun.release() ?? refused);
      await sleep(20);
      await a.db.insert(Host, { id: "late" });
    });
    await a.db.close();
    await b.replica.caughtUp();
    expect([ids(b.db.list(Host)), a.errors]).toEqual([["late"], []]);
  });

  test("publishes and hands over, also where it has run out of time with a transaction open", async (scene) => {
    const a = await scene.leader({ lease: 600_000, timeout: 500 });
    const b = await scene.candidate({ lease: 600_000 });
    await a.db.insert(Item, { id: 1 });
    await a.db.begin();
    await a.db.close();
    await leads(b);
    expect([held(b), a.errors]).toEqual([[1], []]);
  });

  test("of a follower does not wait for a busy leader", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.follower({ timeout: 20_000 })];
    const errors = [];
    // Each event brings another, for as long as the follower takes them.
    const created = () => a.db.insert(Item, {}).then(() => sleep(50));
    b.db.watch(Item, { created, error: (error) => errors.push(error) });
    await a.db.insert(Item, {});
    await until(() => b.db.count(Item) > 2);
    await b.db.close();
    expect(errors).toEqual([]);
  });

  test("says so where it leaves writes behind", async (scene) => {
    const a = await scene.leader();
    a.proxy.cut();
    await a.db.insert(Item, { id: 1 });
    await a.replica.stop();
    expect(a.errors.at(-1).message).toMatch(/stopped with writes that may not be in the stream/);
  });

  test("says so too where they are left to a snapshot, and counts them in its lag", async (scene) => {
    const a = await scene.leader({ journal: { max: 10 } });
    const begun = latch();
    a.proxy.onData = (_, data) => data.includes('"snapshot"') && begun.release(a.proxy.hold("up"));
    await a.db.insertMany(Item, items(100));
    await begun;
    expect(a.replica.lag).toBe(100);
    await a.replica.stop();
    expect(a.errors.at(-1).message).toMatch(/stopped with writes that may not be in the stream/);
  });
});

describe("a file", () => {
  test("has one replica at a time, and the next takes over when that stops", async (scene) => {
    const a = await scene.leader();
    const [b, c] = [(await scene.store({ path: a.path })).stand(), await scene.follower()];
    for (const { id } of items(30)) await put(a, id);
    await until(() => b.errors.length);
    expect(b.errors[0].message).toMatch(/Another replica is using.*a file of its own/);
    await a.db.close();
    await put(b, 31);
    await expectLevel(b, c);
    expect(held(c)).toEqual(ids(items(31)));
    await b.db.close({ delete: true });
    expect(readdirSync(dirname(a.path)).filter((it) => it.includes(basename(a.path)))).toEqual([]);
  });

  test("whose lock cannot be taken is no replica until the remedy is applied", async (scene) => {
    const a = await scene.store();
    writeFileSync(`${a.path}-replica`, "junk ".repeat(100));
    a.stand();
    await until(() => a.errors.length);
    expect(a.errors[0].message).toMatch(/^Cannot lock .*-replica.*delete it/);
    expect(a.signals).toEqual([]);
    rmSync(`${a.path}-replica`);
    await leads(a);
    await expect(a.db.backup(`${a.path}-replica`)).rejects.toThrow(/own file/);
  });

  test("that is restored under a follower is mended before caughtUp() resolves", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.follower()];
    const copy = `${b.path}.copy`;
    await put(a, 1);
    await b.replica.caughtUp();
    await b.db.backup(copy);
    await put(a, 2);
    await b.replica.caughtUp();
    const source = new Database(copy);
    await source.backup(b.path).finally(() => source.close());
    await b.replica.caughtUp();
    expect(held(b)).toEqual([1, 2]);
  });

  test("that is restored under a leader costs it the lead, and is mended", async (scene) => {
    const [a, b] = [await scene.leader(short), await scene.follower()];
    const copy = `${a.path}.copy`;
    await put(a, 1);
    await a.db.backup(copy);
    await put(a, 2);
    const source = new Database(copy);
    await source.backup(a.path).finally(() => source.close());
    await until(() => a.errors.some((it) => /restored or reset/.test(it.message)));
    await put(a, 3);
    await expectLevel(a, b);
    expect(held(b)).toEqual([1, 2, 3]);
  });
});

describe("a cluster", () => {
  test("may lose the stream's leader, and the server of a follower's consumer", async (scene) => {
    await scene.ownServer(3);
    const { servers, manager } = scene.nats;
    const a = (await scene.store()).stand({ copies: 3, lease: 60_000 });
    await put(a, 1);
    const b = await scene.follower(short);
    const hostOfConsumer = async () => {
      const all = await manager.consumers.list(scene.stream).next();
      expect(all).toHaveLength(1);
      return all[0].cluster.leader;
    };
    // With one server as both, the follower is left with a consumer that never answers.
    const name = await soon(async () => {
      const { cluster } = await scene.streams.info(scene.stream);
      if (cluster.leader === (await hostOfConsumer())) return cluster.leader;
      await scene.nats.admin.request(`$JS.API.STREAM.LEADER.STEPDOWN.${scene.stream}`);
      throw new Error("They are on two servers.");
    });
    await servers[Number(name.slice(1))].kill();
    await a.db.insert(Item, { id: 2 });
    await expectLevel(a, b);
    expect([held(b), a.signals.length]).toEqual([[1, 2], 1]);
  });
});

describe("the server", () => {
  test("a restart costs neither the lead nor a write", async (scene) => {
    const server = await scene.ownServer();
    const [a, b] = [await scene.leader(), await scene.follower(short)];
    await put(a, 1);
    await server.kill();
    await a.db.insert(Item, { id: 2 });
    await server.start();
    await expectLevel(a, b);
    expect([held(b), a.signals.length]).toEqual([[1, 2], 1]);
  });

  test("a tail that it lost is made up for by the leader", async (scene) => {
    const server = await scene.ownServer();
    const [a, b] = [await scene.leader(), await scene.follower(short)];
    const earlier = join(server.folder, "../earlier");
    await put(a, 1);
    cpSync(server.folder, earlier, { recursive: true });
    for (const id of [2, 3, 4]) await put(a, id);
    await server.kill();
    rmSync(server.folder, { recursive: true });
    cpSync(earlier, server.folder, { recursive: true });
    await server.start();
    await put(a, 5);
    await expectLevel(a, b, await scene.follower());
    expect(held(b)).toEqual([1, 2, 3, 4, 5]);
  });

  test("a full stream keeps its snapshot, and the leader goes on once there is room", async (scene) => {
    const a = await scene.leader();
    await put(a, 1);
    await scene.streams.update(scene.stream, { max_bytes: 20_000 });
    for (const id of [2, 3]) await a.db.insert(Item, { id, note: "x".repeat(15_000) });
    await until(() => a.errors.length);
    expect(a.errors[0].message).toMatch(/is full.*maximum bytes.*Raise its limit/);
    const b = await scene.follower();
    expect(held(b)).toContain(1);
    await scene.streams.update(scene.stream, { max_bytes: -1 });
    await expectLevel(a, b);
  });
});

describe("a lost stream", () => {
  /** Two stores that left before the leader did: one before there was a row, and one after. */
  async function abandoned(scene) {
    const [a, early, holder] = [
      await scene.leader(),
      await scene.follower(),
      await scene.follower(),
    ];
    await early.replica.stop();
    await put(a, 1);
    await holder.replica.caughtUp();
    for (const { replica } of [holder, a]) await replica.stop();
    return { holder, early };
  }

  const losses = {
    purged: ({ streams, stream }) => streams.purge(stream),
    deleted: ({ streams, stream }) => streams.delete(stream),
  };
  for (const [how, lose] of Object.entries(losses)) {
    test(`that was ${how} under a busy leader is seeded again in the same history`, async (scene) => {
      const [a, b] = [await scene.leader(), await scene.follower(short)];
      const [{ history }] = await scene.messages();
      const check = replicate(b.db, Item);
      let busy = true;
      const writing = (async () => {
        while (busy) await a.db.insert(Item, {}).then(() => sleep(2));
      })();
      for (let round = 0; round < 2; round++) {
        await lose(scene);
        await soon(async () => {
          const found = await scene.messages();
          expect(found.find((it) => it.type === "snapshot")).toMatchObject({ history });
        });
      }
      busy = false;
      await writing;
      await expectLevel(a, b, await scene.follower());
      await check();
      expect(a.signals.length).toBe(1);
    });

    test(`that was ${how} just before its leader stops is left with a snapshot`, async (scene) => {
      const a = await scene.leader();
      await put(a, 1);
      await lose(scene);
      await put(a, 2);
      await a.replica.stop();
      expect((await scene.messages()).map((it) => it.type)).toContain("snapshot");
      expect(held(await scene.follower())).toEqual([1, 2]);
      expect(a.errors.join()).not.toMatch(/not enabled/);
    });

    test(`that was ${how} with no leader is seeded by a candidate that has the rows`, async (scene) => {
      const [a, b] = [await scene.leader(), await scene.follower(short)];
      const [{ history }] = await scene.messages();
      await put(a, 1);
      await b.replica.caughtUp();
      await a.replica.stop();
      await lose(scene);
      await b.replica.stop();
      await put(b.stand(short), 2);
      expect(held(await scene.follower())).toEqual([1, 2]);
      expect((await scene.messages()).at(-1).history).toBe(history);
    });

    test(`that was ${how} goes to a candidate with rows before an earlier one without`, async (scene) => {
      const { holder, early } = await abandoned(scene);
      await lose(scene);
      await sleep(1000);
      early.stand({ lease: 3000 });
      await sleep(200);
      holder.stand({ lease: 3000 });
      await until(() => holder.signals.length || early.signals.length);
      await expectLevel(holder, early);
      expect(held(early)).toEqual([1]);
    });

    test(`is not read on across the gap by a follower that was away while it was ${how}`, async (scene) => {
      const [a, b] = [await scene.leader(), await scene.follower(short)];
      await put(a, 1);
      await b.replica.caughtUp();
      const states = [];
      b.db.on("commit", () => states.push(held(b).slice(0, 2)));
      b.proxy.cut();
      await put(a, 2);
      await lose(scene);
      // A stream that was made again now reaches past the follower's place.
      for (let id = 3; id < 12; id++) await put(a, id);
      b.proxy.mend();
      await expectLevel(a, b);
      expect(new Set(states.map(String))).toEqual(new Set(["1,2"]));
    });
  }

  test("is not taken from an idle leader by a new, empty candidate", async (scene) => {
    const a = await scene.leader();
    await put(a, 1);
    await scene.streams.delete(scene.stream);
    await sleep(300);
    const b = (await scene.store()).stand();
    await until(() => b.db.count(Item) || b.signals.length);
    expect([held(b), b.signals.length, a.signals.length]).toEqual([[1], 0, 1]);
  });

  for (const how of ["is too slow to answer", "has answered, and then goes"]) {
    test(`is not taken by a new, empty candidate from one with the rows that ${how}`, async (scene) => {
      const a = await scene.leader();
      await put(a, 1);
      await a.replica.stop();
      await scene.streams.delete(scene.stream);
      await sleep(1000);
      a.stand({ lease: 60_000 });
      await soon(() => scene.streams.info(scene.stream));
      const asked = latch();
      a.proxy.onData = (_, data) => data.includes("MSG modelwatch-holders") && asked.release();
      if (how.includes("slow")) a.proxy.hold("down");
      const b = (await scene.store()).stand();
      await asked;
      if (how.includes("goes")) await sleep(100).then(a.proxy.cut);
      await sleep(1500);
      expect(b.signals).toEqual([]);
      a.proxy.mend();
      await a.replica.stop();
      await put(a.stand(short), 2);
      await b.replica.caughtUp();
      expect(held(b)).toEqual([1, 2]);
    });
  }

  test("is left to a candidate with the rows that comes while an empty one waits", async (scene) => {
    const { holder } = await abandoned(scene);
    await scene.streams.purge(scene.stream);
    const b = (await scene.store()).stand({ lease: 2000 });
    await sleep(2000);
    holder.stand({ lease: 2000 });
    await until(() => b.db.count(Item) || b.signals.length);
    expect([held(b), b.signals]).toEqual([[1], []]);
  });

  test("counts in the lag of all, and holds up caughtUp(), until it has a snapshot again", async (scene) => {
    const a = await scene.leader();
    await put(a, 1);
    const begun = latch();
    a.proxy.onData = (_, data) => data.includes('"snapshot"') && begun.release(a.proxy.hold("up"));
    await scene.streams.purge(scene.stream);
    await a.db.insert(Item, { id: 2 });
    await begun;
    const b = (await scene.store()).follow();
    await until(() => b.replica.lag > 0, 5000);
    const level = a.replica.caughtUp();
    expect([a.replica.lag, await isPending(level)]).toEqual([1, true]);
    a.proxy.onData = undefined;
    a.proxy.mend();
    await expectLevel(a, b);
    expect([a.replica.lag, b.replica.lag]).toEqual([0, 0]);
  });

  test("is no lag once it is deleted", async (scene) => {
    const a = await scene.leader();
    await a.replica.stop();
    const { state } = await scene.streams.info(scene.stream);
    await scene.streams.purge(scene.stream, { seq: state.last_seq });
    const b = (await scene.store()).follow();
    await until(() => b.replica.lag > 0);
    await scene.streams.delete(scene.stream);
    await soon(() => expect(b.replica.lag).toBe(0), 5000);
  });

  test("does not leave a follower's caughtUp() waiting for a place that it has passed", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.follower()];
    await put(a, 1);
    await b.replica.caughtUp();
    b.proxy.hold("down");
    for (const id of [2, 3, 4, 5]) await put(a, id);
    await scene.streams.purge(scene.stream);
    // The answer about the empty stream reaches it among the messages on both sides of the purge.
    const answered = latch();
    b.proxy.onData = (way, data) => data.includes("stream_info") && answered.release(way);
    const level = b.replica.caughtUp();
    await answered;
    for (const id of [6, 7]) await put(a, id);
    b.proxy.mend();
    await level;
    await expectLevel(a, b);
  });

  test("does not hold up a store that was about to read its snapshot, under a busy leader", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.store()];
    const asked = latch();
    b.proxy.onData = (_, data) => {
      if (!data.includes("CONSUMER.CREATE")) return;
      b.proxy.onData = undefined;
      b.proxy.hold("up");
      asked.release();
    };
    await put(a, 0);
    b.follow();
    await asked;
    await scene.streams.purge(scene.stream);
    b.proxy.mend();
    while (!b.db.count(Item)) await a.db.insert(Item, {}).then(() => sleep(20));
    await expectLevel(a, b);
  });

  test("whose server has lost its files is reported, and not taken for an empty one", async (scene) => {
    const server = await scene.ownServer();
    const a = await scene.leader();
    await put(a, 1);
    await a.replica.stop();
    await server.kill("SIGTERM");
    await server.start();
    rmSync(join(server.folder, "jetstream/$G/streams", scene.stream), { recursive: true });
    const b = (await scene.store()).stand(short);
    await until(() => b.errors.some((it) => /cannot read it.*delete the stream/.test(it.message)));
    expect(b.signals).toEqual([]);
  });
});
