import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { monitored } from "./measure.js";
import { vmModel, vms } from "./rows.js";
import { withStore } from "./watched.js";

const count = Number(process.argv[2]);
const VM = vmModel(true);
/** So that the trimming falls within the measurement, and not a minute after it. */
const journal = { minAge: 500, keep: 100 };

const steps = {
  "into an empty table": [vms(count, true, 1), { created: count }],
  "all changed": [vms(count, true, 2), { updated: count }],
  "none changed": [vms(count, true, 2), {}],
  "all deleted": [vms(0), { deleted: count }],
};

/** Waits for the trimming, and then a second for its checkpoint. */
async function aftermath(db) {
  const surplus = db.query(`select id from _changes limit 1 offset ${2 * journal.keep}`);
  const deadline = performance.now() + 60_000;
  while (surplus.first()) {
    assert(performance.now() < deadline, "The journal was not trimmed.");
    await sleep(100);
  }
  await sleep(1000);
}

async function run({ db, settle }) {
  const results = {};
  let events = 0;
  for (const [title, [rows, changes]] of Object.entries(steps)) {
    let took;
    const worst = await monitored(async () => {
      const start = performance.now();
      const counts = await db.reconcile(VM, rows);
      assert.deepEqual(counts, { created: 0, updated: 0, deleted: 0, ...changes });
      events += counts.created + counts.updated + counts.deleted;
      assert.equal(await settle(), events);
      took = performance.now() - start;
      await aftermath(db);
    });
    results[title] = { ...worst, took };
  }
  return results;
}

process.send(await withStore(VM, count, run, { journal }), () => process.disconnect());
