import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { control, json, model, open, text } from "../dist/index.js";
import { time, withFile } from "./measure.js";
import { pod } from "./pods.js";

const [count, size, rounds] = [Number(process.argv[2]), process.argv[3], Number(process.argv[4])];
const Pod = model("Pod", { uid: text("pk"), object: json("d1") });

function* rows() {
  for (let n = 0; n < count; n++) {
    const object = pod(n);
    yield { uid: object.metadata.uid, object: size === "small" ? { n } : object };
  }
}

function heap() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

async function measure(db) {
  let runs = 0;
  const work = () => void runs++;
  const fromStart = await time(async () => {
    const controller = control(db, Pod, work);
    await controller.idle();
    await controller.stop();
  });

  let release;
  const after = new Promise((resolve) => {
    release = resolve;
  });
  await sleep(10);
  const before = heap();
  const held = control(db, Pod, work, { after });
  while (held.stats.waiting < count) await sleep(10);
  const bytes = (heap() - before) / count;
  const fromQueue = await time(() => {
    release();
    return held.idle();
  });
  await held.stop();
  assert.equal(runs, 2 * count);
  return { fromStart: (1000 * count) / fromStart, fromQueue: (1000 * count) / fromQueue, bytes };
}

const results = await withFile(async (path) => {
  const db = await open(path, [Pod], { journal: { keep: 0, minAge: 0 } });
  await db.insertMany(Pod, rows());
  // The trimming of the journal must not fall within the measurement.
  while (db.query("select 1 from _changes limit 1 offset 1").first()) await sleep(100);
  const all = [];
  for (let turn = 0; turn < rounds; turn++) all.push(await measure(db));
  await db.close();
  return all;
});
process.send(results, () => process.disconnect());
