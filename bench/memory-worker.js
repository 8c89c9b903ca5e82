import assert from "node:assert/strict";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { open } from "../dist/index.js";
import { round, time, withFile } from "./measure.js";
import { Host, hosts, vmId, vmModel, vms } from "./rows.js";

const COUNT = 1_000_000;
const VM = vmModel(false);

/** The handler pauses for a millisecond at every 200th event, and checks that none is out of place. */
async function slowlyWatched(title, db, write = () => {}) {
  let events = 0;
  let peak = 0;
  const stalls = monitorEventLoopDelay({ resolution: 1 });
  const handler = (event) => {
    assert.equal(event.model.id, vmId(events));
    if (++events % 200) return;
    peak = Math.max(peak, process.memoryUsage().heapUsed);
    return sleep(1);
  };
  const total = await time(async () => {
    stalls.enable();
    await sleep(5);
    const watch = db.watch(VM, handler);
    await write();
    await watch.caughtUp();
    watch.end();
  });
  assert.equal(events, COUNT);
  return [title, round(events), round(total / 1000), round(peak / 1e6), round(stalls.max / 1e6)];
}

const lines = await withFile(async (path) => {
  const db = await open(path, [Host, VM]);
  await db.insertMany(Host, hosts(COUNT / 100));
  const all = [
    await slowlyWatched("one transaction", db, () => db.insertMany(VM, vms(COUNT))),
    await slowlyWatched("a snapshot", db),
  ];
  await db.close();
  return all;
});
process.send(lines, () => process.disconnect());
