// Runs the workloads on one subject, on a new file each round, and checks every result.
import assert from "node:assert/strict";
import { statSync } from "node:fs";
import Database from "better-sqlite3";
import { time, withFile } from "./measure.js";
import { documentOf, HOSTS, hostId, hosts, scattered, VMS, vm, vmId, vms } from "./rows.js";

const [name, flag] = process.argv.slice(2);
const large = flag === "true";
const { create } = await import(`./subjects/${name}.js`);
const rows = [...vms(VMS, large)];
const ids = rows.map((_, n) => vmId(scattered(n, VMS)));
const hostIds = hosts().map((_, n) => hostId(scattered(n, HOSTS)));
const document = documentOf(large);
/** The next versions of some rows: half to be written 100 to a call, and half one by one. */
const revised = Array.from({ length: large ? 0.4 * VMS : 0 }, (_, n) =>
  vm(scattered(VMS - 1 - n, VMS), true, 2),
);

/** A slow subject does fewer operations of a workload than a quick one. */
const BUDGET_MS = 1000;
const BATCHES = 4;
const BATCH = VMS / 10;

/** Microseconds an operation. A subject's promise is awaited; a plain result costs no await. */
async function repeat(most, operation, { check = () => {}, settle = () => {} }) {
  let done = 0;
  const total = await time(async () => {
    const deadline = performance.now() + BUDGET_MS;
    for (; done < most && (done % 8 || performance.now() < deadline); done++) {
      const result = operation(done);
      check(result?.then ? await result : result, done);
    }
    await settle();
  });
  return { done, each: (1000 * total) / done };
}

function fileSize(path) {
  const sqlite = new Database(path);
  sqlite.pragma("wal_checkpoint(TRUNCATE)");
  sqlite.close();
  return statSync(path).size / 1e6;
}

async function replaceDocuments(subject) {
  const { settle } = subject;
  const half = revised.length / 2;
  const hundred = (n) => revised.slice(100 * n, 100 * (n + 1));
  const many = await repeat(half / 100, (n) => subject.replaceMany(hundred(n)), { settle });
  const one = await repeat(half, (n) => subject.replace(revised[half + n]), { settle });
  const written = [...revised.slice(0, 100 * many.done), ...revised.slice(half, half + one.done)];
  for (const { id, pod } of written) {
    const stored = await subject.get(id);
    assert.equal(stored.pod.metadata.resourceVersion, pod.metadata.resourceVersion);
  }
  assert.deepEqual((await subject.get(revised[0].id)).pod, revised[0].pod);
  return { done: written.length, times: { replaceMany: many.each / 100, replace: one.each } };
}

async function runRound(path) {
  // The size is taken from a load of its own, closed, so that nothing is left in the WAL.
  const size = await withFile(async (other) => {
    const loaded = await create(other, large);
    await loaded.load(hosts(), rows);
    await loaded.close();
    return fileSize(other);
  });

  const subject = await create(path, large);
  const { settle } = subject;
  const load = await time(async () => {
    await subject.load(hosts(), rows);
    await settle?.();
  });
  const sample = await subject.get(rows[7].id);
  for (const [field, value] of Object.entries({ ...rows[7], revision: 1 })) {
    assert.deepEqual(sample[field], value);
  }

  const get = await repeat(2 * VMS, (n) => subject.get(ids[n % VMS]), {
    check: (row, n) => assert(row.id === ids[n % VMS] && typeof row[document] === "object"),
  });
  const list = await repeat(5 * HOSTS, (n) => subject.list(hostIds[n % HOSTS]), {
    check: (all, n) =>
      assert(all.length === 100 && all[99].host === hostIds[n % HOSTS] && all[99][document]),
  });
  const replaced = large ? await replaceDocuments(subject) : { done: 0 };
  const update = await repeat(VMS / 4, (n) => subject.update(ids[n], 100), { settle });
  // The mean of several batches, since only some of them meet a checkpoint of the WAL.
  let together = 0;
  for (let batch = 1; batch <= BATCHES; batch++) {
    const some = ids.slice(VMS - BATCH * batch).slice(0, BATCH);
    const took = await time(async () => {
      await subject.updateTogether(some, 200);
      await settle?.();
    });
    together += took / BATCHES;
  }
  const updated = update.done + BATCH * BATCHES;
  const changes = updated + replaced.done;
  assert.deepEqual(await subject.stored(), { rows: VMS, updated, changes });

  const cascade = await repeat(HOSTS / 2, (n) => subject.deleteHost(hostIds[n]), { settle });
  assert.equal((await subject.stored()).rows, VMS - 100 * cascade.done);
  const expected = { created: VMS, updated: changes, deleted: 100 * cascade.done };
  for (const [action, seen] of Object.entries(subject.events ?? {}))
    assert.equal(seen, expected[action]);
  await subject.close();
  return {
    load,
    size,
    get: get.each,
    list: list.each,
    ...replaced.times,
    update: update.each,
    together,
    cascade: cascade.each,
  };
}

process.on("message", async () => process.send(await withFile(runRound)));
process.send("ready");
