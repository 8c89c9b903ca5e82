import assert from "node:assert/strict";
import { on } from "node:events";
import { Eq } from "../dist/index.js";
import { time } from "./measure.js";
import { Host, hostId, scattered, vmId, vmModel, vms } from "./rows.js";
import { withStore } from "./watched.js";

const count = Number(process.argv[2]);
const VM = vmModel(false);
const kept = count / 200;

await withStore(VM, count, async ({ db, settle }) => {
  // A workload never comes back to a row or a host until it has been round them all.
  const each = (times, operation) => {
    let next = 0;
    return async () => {
      const total = await time(async () => {
        for (const end = next + times; next < end; next++) {
          const result = operation(next);
          if (result) await result;
        }
        await settle();
      });
      return (1000 * total) / times;
    };
  };
  const anyVm = (n) => vmId(scattered(n, kept * 100));
  const workloads = {
    "get by key, µs": each(20_000, (n) => assert(db.get(VM, anyVm(n)))),
    "list 100 rows by index, µs": each(500, (n) =>
      assert.equal(db.list(VM, { predicate: Eq("host", hostId(scattered(n, kept))) }).length, 100),
    ),
    "one update after another, µs": each(5000, (n) =>
      db.update(VM, { id: anyVm(n), cpu: 100 + n }),
    ),
    "delete a host with 100 VMs, µs": each(30, (n) =>
      db.delete(Host, hostId(kept + scattered(n, kept))).then(assert),
    ),
  };

  const load = await time(() => db.insertMany(VM, vms(count)).then(settle));
  assert.equal(await settle(), count);
  process.send({ "load, µs a row": (1000 * load) / count });
  for await (const _ of on(process, "message", { close: ["disconnect"] })) {
    const result = {};
    for (const [title, run] of Object.entries(workloads)) result[title] = await run();
    globalThis.gc();
    process.send({ ...result, "heap in use, MB": process.memoryUsage().heapUsed / 1e6 });
  }
});
