import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { median, percentile, printTable, ROUNDS, round, scaled, whole } from "./measure.js";
import { withGroup } from "./replicas-group.js";

const RATE = 500;
/** For the handovers. The rest use the default, so that a busy machine does not depose a leader. */
const SHORT_LEASE = 3000;
const TURNS = Math.min(ROUNDS, 3);

export async function replicas() {
  const { error, stdout } = spawnSync("nats-server", ["--version"], { encoding: "utf8" });
  if (error) return console.log("\nSkipped the replicas: there is no nats-server on the PATH.");
  console.log(`\n${stdout.trim()}, on loopback`);
  for (const part of [following, rates, joining, handovers, streamSize]) await part();
}

async function joined(group, name, candidate = false, lease = undefined) {
  const replica = await group.start(name);
  await replica.ask("join", candidate, lease);
  return replica;
}

async function lead(replica, lease) {
  await replica.ask("join", true, lease);
  await replica.ask("leads");
  await replica.ask("caughtUp");
}

async function leaderOf(group, count, lease) {
  const leader = await group.start("leader");
  await leader.ask("load", count);
  await lead(leader, lease);
  return leader;
}

const assertSame = async (a, b) => assert.deepEqual(await a.ask("digest"), await b.ask("digest"));

async function following() {
  const [count, writes] = [scaled(10_000), scaled(4000)];
  const lines = await withGroup(false, async (group) => {
    const leader = await group.start("leader");
    await leader.ask("load", count);
    const pace = (some) => leader.ask("pace", some, count, RATE);
    await pace(RATE);
    const all = [["unreplicated", "", "", round(await pace(writes))]];
    await lead(leader);
    const followers = [];
    const delays = (some) => Promise.all(followers.map((it) => it.ask("delays", some)));
    for (const wanted of [1, 3, 10]) {
      while (followers.length < wanted) {
        followers.push(await joined(group, `follower-${followers.length}`));
        await followers.at(-1).ask("listen");
      }
      await pace(RATE);
      await delays(RATE);
      const cpu = await pace(writes);
      const samples = (await delays(writes)).flat();
      all.push([wanted, round(median(samples)), round(percentile(samples, 0.99)), round(cpu)]);
    }
    return all;
  });
  printTable(
    `From the leader's write to a follower's handler, at ${RATE} writes a second`,
    ["followers", "median, ms", "99th percentile, ms", "the leader's CPU for a write, µs"],
    lines,
  );
}

/** Half the rows are written, so no new snapshot is due, and the follower applies each change. */
function rate(large, count, perCall) {
  return withGroup(large, async (group) => {
    const writes = count / 2;
    const plain = await group.start("plain");
    await plain.ask("load", count);
    const alone = await plain.ask("write", writes, count, perCall);
    await plain.kill();

    const leader = await leaderOf(group, count);
    await (await joined(group, "follower")).ask("close");
    const replicated = await leader.ask("write", writes, count, perCall);
    const follower = await group.start("follower");
    const { took } = await follower.ask("join", false);
    await assertSame(follower, leader);
    return [alone, replicated, (1000 * writes) / took];
  });
}

async function rates() {
  const lines = [];
  for (const [title, large, count, perCall] of [
    ["small rows, one by one", false, scaled(20_000), 1],
    ["small rows, 100 to a call", false, scaled(20_000), 100],
    ["Pods, one by one", true, scaled(4000), 1],
    ["Pods, 100 to a call", true, scaled(4000), 100],
  ]) {
    const runs = [];
    for (let turn = 0; turn < TURNS; turn++) runs.push(await rate(large, count, perCall));
    const [alone, led, applied] = [0, 1, 2].map((at) => median(runs.map((run) => run[at])));
    const against = (value, base) => `${round(value)} (${round(value / base)}×)`;
    lines.push([title, round(alone), against(led, alone), against(applied, led)]);
  }
  printTable(
    "Rows written in a second",
    ["", "unreplicated", "a leader, its followers stopped", "a follower, against the leader"],
    lines,
  );
}

async function joining() {
  const count = scaled(100_000);
  const { took, stall, heap } = await withGroup(true, async (group) => {
    const leader = await leaderOf(group, count);
    const follower = await group.start("follower", ["--max-old-space-size=128"]);
    const result = await follower.ask("join", false);
    await assertSame(follower, leader);
    return result;
  });
  printTable(
    `A new replica takes ${whole(count)} Pods under --max-old-space-size=128`,
    ["seconds", "longest event-loop stall, ms", "peak heap, MB"],
    [[round(took / 1000), round(stall), round(heap)]],
  );
}

async function handovers() {
  const ways = { "stop()": (leader) => leader.ask("stop"), SIGKILL: (leader) => leader.kill() };
  const lines = await withGroup(false, async (group) => {
    let leader = await leaderOf(group, 1000, SHORT_LEASE);
    const all = [];
    for (const [title, end] of Object.entries(ways)) {
      const samples = [];
      for (let turn = 0; turn < TURNS; turn++) {
        const next = await joined(group, `candidate-${all.length}-${turn}`, true, SHORT_LEASE);
        // The lease runs from the last message, so a write just before the end is the worst case.
        await leader.ask("pace", 10, 1000, RATE);
        const start = Number(process.hrtime.bigint() / 1000n);
        await end(leader);
        samples.push(((await next.ask("leads")) - start) / 1000);
        leader = next;
      }
      all.push([title, round(median(samples)), round(Math.max(...samples))]);
    }
    return all;
  });
  printTable(
    `From a leader's end to the next one's lead(), with a lease of ${whole(SHORT_LEASE)} ms`,
    ["", "median, ms", "longest, ms"],
    lines,
  );
}

async function streamSize() {
  const [count, passes] = [scaled(2000), 20];
  const line = await withGroup(true, async (group) => {
    const leader = await leaderOf(group, count);
    const follower = await joined(group, "follower");
    let largest = 0;
    for (let pass = 0; pass < passes; pass++) {
      await leader.ask("rewrite", count, 2 + pass);
      largest = Math.max(largest, await group.streamBytes());
    }
    await follower.ask("caughtUp");
    await assertSame(follower, leader);
    // What precedes a snapshot is trimmed a second after it.
    await sleep(2000);
    const data = await leader.ask("dataBytes");
    const against = (bytes) => `${round(bytes / 1e6)} (${round(bytes / data)}×)`;
    return [round(data / 1e6), against(largest), against(await group.streamBytes())];
  });
  printTable(
    `The stream, as each of ${whole(count)} Pods is rewritten ${passes} times`,
    ["the rows as JSON, MB", "largest after a pass, MB", "at rest, MB"],
    [line],
  );
}
