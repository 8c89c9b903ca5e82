import assert from "node:assert/strict";
import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { CompactedError, open } from "../dist/index.js";
import { round, spawn, whole, withFile } from "./measure.js";
import { body, Doc, journal, ROWS, SECONDS, write } from "./soak-load.js";

const SAMPLES = 12;
/** The defaults of `journal.keep` and `journal.keepBytes`. */
const BOUNDS = { entries: 10_000, bytes: 64 * 2 ** 20 };

function replicate(db) {
  const replica = { rows: new Map(), changes: 0 };
  const watch = db.watch(Doc, {
    created: ({ model }) => replica.rows.set(model.id, model),
    updated({ model, updated }) {
      assert.equal(model.revision, replica.rows.get(model.id).revision);
      replica.rows.set(model.id, updated);
      replica.changes++;
    },
    error: fail,
  });
  return Object.assign(replica, { watch });
}

/** Starts a watch whose handler hangs, and returns what ends it. It may have been compacted by then. */
function stall(db) {
  let release;
  const hang = new Promise((resolve) => {
    release = resolve;
  });
  const error = (cause) => cause instanceof CompactedError || fail(cause);
  const watch = db.watch(Doc, { updated: () => hang, error }, { snapshot: false });
  return () => {
    watch.end();
    release();
  };
}

function fail(error) {
  process.nextTick(() => {
    throw error;
  });
}

async function readViews(db, delay, running) {
  await sleep(delay);
  let n = 0;
  for (; running(); n++) {
    await db.read(async (view) => {
      const before = view.get(Doc, n % ROWS);
      await sleep(20);
      assert.deepEqual(view.get(Doc, n % ROWS), before);
    });
  }
  return n;
}

/** `sample` waits until a second of the run, and notes the largest WAL on the way. */
function sampler(db, path, replica) {
  const start = performance.now();
  const elapsed = () => (performance.now() - start) / 1000;
  const lines = [];
  async function sample(second, note) {
    let wal = 0;
    do {
      await sleep(50);
      wal = Math.max(wal, statSync(`${path}-wal`).size);
    } while (elapsed() < second);
    globalThis.gc();
    const sizes = [statSync(path).size, wal, process.memoryUsage().heapUsed];
    const entries = db.query("select count(*) from _changes").pluck().one();
    const bytes = db.query("select bytes from _measured").pluck().one();
    lines.push([
      round(elapsed()),
      note,
      whole(replica.changes),
      ...sizes.map((size) => round(size / 1e6)),
      whole(entries),
      round(bytes / 1e6),
    ]);
    return bytes;
  }
  return { lines, elapsed, sample };
}

async function run(path) {
  const db = await open(path, [Doc], { journal });
  db.on("error", fail);
  await db.insertMany(
    Doc,
    Array.from({ length: ROWS }, (_, id) => ({ id, body: body("initial") })),
  );
  const replica = replicate(db);
  await replica.watch.caughtUp();
  const endStalled = stall(db);
  const second = spawn("soak-writer.js", [path]);
  await second.next();

  let stopped = false;
  const running = () => !stopped;
  const writers = Promise.all([write(db, "first", running), second.next()]);
  const readers = Promise.all([0, 7, 14].map((delay) => readViews(db, delay, running)));
  const { lines, elapsed, sample } = sampler(db, path, replica);
  for (let n = 1; n <= SAMPLES; n++) {
    await sample((SECONDS * n) / SAMPLES, n <= SAMPLES / 3 ? "a watch is stalled" : "writing");
    if (n === SAMPLES / 3) endStalled();
  }
  stopped = true;
  second.child.send("stop");
  const [updates, views] = await Promise.all([writers, readers]);
  await replica.watch.caughtUp();

  const bytes = await sample(elapsed() + journal.minAge / 1000 + 3, "idle, past minAge");
  // The oldest entry and those of leaps are no changes.
  const entries = db.query("select count(row) from _changes").pluck().one();
  assert(entries <= BOUNDS.entries, `The journal still holds ${entries} changes.`);
  assert(bytes <= BOUNDS.bytes, `The journal still holds ${bytes} bytes.`);
  assert.equal(replica.changes, updates[0] + updates[1]);
  assert.deepEqual(
    [...replica.rows.values()].sort((a, b) => a.id - b.id),
    db.list(Doc),
  );
  await db.close();
  return { lines, updates, views: views.reduce((sum, count) => sum + count) };
}

process.send(await withFile(run), () => process.disconnect());
