// One replica. Each message names a command, and is answered with its result.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "@nats-io/transport-node";
import { open } from "../dist/index.js";
import { replicate } from "../dist/nats/index.js";
import { monitored, time } from "./measure.js";
import { Host, hosts, scattered, vm, vmId, vmModel, vms } from "./rows.js";

const [path, servers, stream, flag] = process.argv.slice(2);
const large = flag === "true";
const VM = vmModel(large);
const db = await open(path, [Host, VM]);
const nats = await connect({ servers });
let lead;
const leading = new Promise((resolve) => {
  lead = resolve;
});
const delays = [];
let replica;
let watch;

function error(cause) {
  console.error(cause);
  process.exit(1);
}

/** Microseconds on a clock that all processes of the machine share. */
const now = () => Number(process.hrtime.bigint() / 1000n);

const revised = (n, count, version) => ({
  ...vm(scattered(n, count), large, version),
  cpu: 100 + version,
});

const commands = {
  async load(count) {
    await db.insertMany(Host, hosts(count / 100));
    await db.insertMany(VM, vms(count, large));
  },

  async join(candidate, lease) {
    let took;
    const worst = await monitored(async () => {
      const start = performance.now();
      const options = {
        stream,
        lease: lease ?? undefined,
        error,
        ...(candidate && { lead: () => lead(now()) }),
      };
      replica = replicate(db, nats, options);
      await replica.caughtUp();
      took = performance.now() - start;
    });
    return { ...worst, took };
  },

  leads: () => leading,
  caughtUp: () => replica.caughtUp(),
  stop: () => replica.stop(),
  digest: () => db.query("select count(*) as rows, sum(revision) as revisions from VM").first(),

  /** Writes a second, until the last is in the stream. The rows are made beforehand. */
  async write(writes, count, perCall) {
    const rows = Array.from({ length: writes }, (_, n) => revised(n, count, 2));
    const took = await time(async () => {
      for (let n = 0; n < writes; n += perCall) {
        if (perCall === 1) await db.upsert(VM, rows[n]);
        else await db.upsertMany(VM, rows.slice(n, n + perCall));
      }
      await replica?.caughtUp();
    });
    return (1000 * writes) / took;
  },

  async rewrite(count, version) {
    for (let n = 0; n < count; n += 100) {
      await db.upsertMany(
        VM,
        Array.from({ length: 100 }, (_, at) => revised(n + at, count, version)),
      );
    }
    await replica.caughtUp();
  },

  /** Each write carries the time of its call. Gives the microseconds of CPU for one. */
  async pace(writes, count, rate) {
    const [start, cpu] = [performance.now(), process.cpuUsage()];
    for (let n = 0; n < writes; n++) {
      const early = start + (1000 * n) / rate - performance.now();
      if (early > 0) await sleep(early);
      await db.update(VM, { id: vmId(scattered(n, count)), memory: now() });
    }
    await replica?.caughtUp();
    const { user, system } = process.cpuUsage(cpu);
    return (user + system) / writes;
  },

  listen() {
    const updated = (event) => void delays.push((now() - event.updated.memory) / 1000);
    watch = db.watch(VM, { updated }, { snapshot: false });
  },

  async delays(writes) {
    await replica.caughtUp();
    await watch.caughtUp();
    assert.equal(delays.length, writes);
    return delays.splice(0);
  },

  dataBytes() {
    let bytes = 0;
    for (const row of db.find(VM, { detail: 9 })) bytes += JSON.stringify(row).length;
    return bytes;
  },

  async close() {
    await db.close();
    await nats.close();
  },
};

process.on("disconnect", () => process.exit());
process.on("message", async ([name, ...args]) =>
  process.send({ result: await commands[name](...args) }),
);
process.send({});
