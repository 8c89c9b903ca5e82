import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { inTurn, median, percentile, printTable, round, spawn, time, whole } from "./measure.js";
import { scattered, VMS, vmId, vmModel, vms } from "./rows.js";
import { withStore } from "./watched.js";

const VM = vmModel(false);

export async function fanOut() {
  const rows = [...vms(VMS)];
  const workloads = {
    [`load ${whole(VMS)} rows`]: [[], VMS, (db) => db.insertMany(VM, rows)],
    [`${whole(VMS / 4)} updates, one after another`]: [
      rows,
      VMS / 4,
      async (db) => {
        for (let n = 0; n < VMS / 4; n++)
          await db.update(VM, { id: vmId(scattered(n, VMS)), cpu: 100 });
      },
    ],
  };
  const lines = [];
  for (const [title, [initial, changes, work]] of Object.entries(workloads)) {
    const watchedBy = (watchers) => () =>
      withStore(VM, VMS, async ({ db, settle }) => {
        await db.insertMany(VM, initial).then(settle);
        let events = 0;
        const more = Array.from({ length: watchers - 1 }, () =>
          db.watch(VM, () => void events++, { snapshot: false }),
        );
        const total = await time(async () => {
          await work(db);
          await Promise.all([settle(), ...more.map((watch) => watch.caughtUp())]);
        });
        assert.equal(events, changes * (watchers - 1));
        return total;
      });
    const [one, hundred] = await inTurn([watchedBy(1), watchedBy(100)]);
    lines.push([title, round(one), `${round(hundred)} (${round(hundred / one)}×)`]);
  }
  printTable("Many watchers", ["workload", "1 watcher, ms", "100 watchers, ms"], lines);
}

/** The same clock in every process, in microseconds. */
export const now = () => Number(process.hrtime.bigint() / 1000n);

export function latency() {
  return withStore(VM, VMS, async ({ db, path, settle }) => {
    await db.insertMany(VM, vms(VMS)).then(settle);
    const committed = new Map();
    const handled = new Map();
    db.on("commit", ({ position }) => committed.set(position, now()));
    const watch = db.watch(VM, ({ id }) => handled.set(id, now()), { snapshot: false });

    let cpu = 100;
    const write = async (count, pause) => {
      for (let n = 0; n < count; n++) {
        await db.update(VM, { id: vmId(scattered(n, VMS)), cpu: cpu++ });
        if (pause) await sleep(pause);
      }
    };
    const delays = async (title, work) => {
      for (const map of [committed, handled]) map.clear();
      await work();
      await watch.caughtUp();
      assert.equal(handled.size, committed.size);
      const all = [...committed].map(([id, at]) => (handled.get(id) - at) / 1000);
      return [title, round(median(all)), round(percentile(all, 0.99))];
    };
    await write(2000, 0).then(() => watch.caughtUp());
    const lines = [
      await delays("same process, a write each millisecond", () => write(2000, 1)),
      await delays("same process, writing flat out", () => write(20_000, 0)),
      await delays("another process", async () => {
        for (const [id, at] of await spawn("outside-writer.js", [path]).next())
          committed.set(id, at);
      }),
    ];
    printTable("From commit to handler", ["writer", "median, ms", "99th percentile, ms"], lines);

    await sleep(2000);
    const before = process.cpuUsage();
    await sleep(5000);
    const { user, system } = process.cpuUsage(before);
    console.log(`\nIdle watches use ${round((user + system) / 50_000)}% of a core.`);
  });
}
