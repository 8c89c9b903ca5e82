// A stream's size: when the leader writes a snapshot, when it trims, and whom it waits for.
import { setTimeout as sleep } from "node:timers/promises";
import Database from "better-sqlite3";
import { expect } from "vitest";
import { Item, items, latch, replicate as replay } from "./support/harness.js";
import { soon, until } from "./support/nats.js";
import { expectLevel, scenes } from "./support/replicas.js";

const test = scenes("the size of streams");
const noted = (count, size, mark = "") =>
  items(count).map((it) => ({ ...it, note: `${mark}`.padEnd(size, "x") }));
const stateOf = async ({ streams, stream }) => (await streams.info(stream)).state;

test("the stream is trimmed behind each snapshot, under a follower", async (scene) => {
  const [leader, follower] = [await scene.leader(), await scene.follower()];
  const check = replay(follower.db, Item);
  const [count, size] = [30, 10_000];
  for (let round = 0; round < 20; round++) {
    const note = `${round}`.padEnd(size, "x");
    await leader.db.upsertMany(
      Item,
      items(count).map((it) => ({ ...it, note })),
    );
    await leader.replica.caughtUp();
  }
  await soon(async () => {
    const { state } = await scene.streams.info(scene.stream);
    expect(state.bytes).toBeLessThan(4 * count * size);
  });
  await expectLevel(leader, follower, await scene.follower());
  await check();
});

test("a follower that is slow with a backlog is not trimmed past, and gets every label", async (scene) => {
  const [leader, follower] = [await scene.leader(), await scene.follower()];
  await leader.db.insert(Item, {});
  await expectLevel(leader, follower);
  const labels = [];
  const watch = follower.db.watch(Item, (e) => labels.push(...e.labels), { detail: 0 });
  leader.proxy.hold("up");
  const blocker = new Database(follower.path).exec("BEGIN IMMEDIATE");
  const rounds = Array.from({ length: 80 }, (_, round) => `${round}`);
  for (const round of rounds) {
    const write = (tx) => tx.upsertMany(Item, noted(1, 200_000, round));
    await leader.db.transaction(write, { labels: [round] });
  }
  leader.proxy.mend();
  await leader.replica.caughtUp();
  // The leader's time to trim has come once it asks, again and again, where the followers are.
  let asked = 0;
  leader.proxy.onData = (way, data) => way === "up" && data.includes("CONSUMER.LIST") && asked++;
  await until(() => asked >= 3);
  const lags = [];
  follower.db.on("commit", () => lags.push(follower.replica.lag));
  blocker.close();
  await expectLevel(leader, follower);
  await watch.caughtUp();
  expect(labels).toEqual(rounds);
  expect([Math.max(...lags) > 0, follower.replica.lag]).toEqual([true, 0]);
  await soon(async () => expect((await stateOf(scene)).bytes).toBeLessThan(600_000));
});

test("a follower that has stalled does not keep the stream from being trimmed", async (scene) => {
  const [leader, follower] = [await scene.leader(), await scene.follower()];
  await leader.db.insert(Item, {});
  await expectLevel(leader, follower);
  follower.proxy.cut();
  for (let round = 0; round < 60; round++) {
    await leader.db.upsertMany(Item, noted(1, 20_000, round));
    await leader.replica.caughtUp();
  }
  await soon(async () => expect((await stateOf(scene)).bytes).toBeLessThan(400_000), 10_000);
  follower.proxy.mend();
  await expectLevel(leader, follower);
});

test("a leader whose journal is compacted again and again trims as it goes", async (scene) => {
  const leader = await scene.leader({ journal: { max: 20 } });
  const follower = await scene.follower();
  const sizes = [];
  for (let round = 0; round < 30; round++) {
    await leader.db.upsertMany(Item, noted(100, 5000, round));
    await leader.replica.caughtUp();
    sizes.push((await stateOf(scene)).bytes);
    await sleep(30);
  }
  expect(Math.max(...sizes)).toBeLessThan(7_500_000);
  await expectLevel(leader, follower);
  expect(leader.signals.length).toBe(1);
});

test("it shrinks once most rows are deleted", async (scene) => {
  const a = await scene.store();
  await a.db.insertMany(Item, noted(100, 5000));
  await a.stand().replica.caughtUp();
  expect((await stateOf(scene)).bytes).toBeGreaterThan(500_000);
  await a.db.reconcile(Item, noted(10, 5000));
  await soon(async () => expect((await stateOf(scene)).bytes).toBeLessThan(100_000));
});

for (const limits of [
  { max_bytes: 1_000_000, discard: "old" },
  { max_msgs_per_subject: 3, discard: "new" },
]) {
  test(`a stream with ${JSON.stringify(limits)} drops its snapshot, which is reported and holds up no stop`, async (scene) => {
    const { streams, stream } = scene;
    await streams.add({ name: stream, subjects: [`modelwatch.${stream}`], ...limits });
    const a = await scene.store();
    await a.db.insertMany(Item, noted(15, 100_000));
    a.stand();
    await until(() => a.errors.length, 10_000);
    expect(a.errors[0].message).toMatch(
      new RegExp(`dropped its snapshot.*${Object.keys(limits)[0]}`),
    );
    const before = (await stateOf(scene)).last_seq;
    await a.replica.stop();
    expect((await stateOf(scene)).last_seq - before).toBeLessThan(30);
  });
}

test("a leader that stops writes a snapshot again, where a purge took the start of the last", async (scene) => {
  const a = await scene.leader();
  const begun = latch();
  let parts = 0;
  a.proxy.onData = (way, data) => {
    if (way === "up" && data.includes('"type":"snapshot"') && ++parts === 2)
      begun.release(a.proxy.hold("up"));
  };
  await a.db.insertMany(Item, noted(20, 100_000));
  await begun;
  await scene.streams.purge(scene.stream);
  const stopping = a.replica.stop();
  a.proxy.mend();
  await stopping;
  const messages = await scene.messages();
  expect(messages.at(-1).base.sequence).toBeGreaterThanOrEqual((await stateOf(scene)).first_seq);
  expect((await scene.follower()).db.count(Item)).toBe(20);
});

test("a leader that may not purge it says so, and goes on", async (scene) => {
  const { streams, stream } = scene;
  await streams.add({ name: stream, subjects: [`modelwatch.${stream}`], deny_purge: true });
  const leader = await scene.leader();
  await until(() => leader.errors.length);
  expect(leader.errors[0].message).toMatch(/cannot be trimmed.*Allow the leader to purge it/);
  await leader.db.insert(Item, {});
  await expectLevel(leader, await scene.follower());
});
