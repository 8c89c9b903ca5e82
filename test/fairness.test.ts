// No run of writes starves a handler, the event loop or another process. Turns are counted, not timed.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setImmediate } from "node:timers/promises";
import { And, open } from "modelwatch";
import { expect, onTestFinished, test } from "vitest";
import { file, Item, items, script, start, store } from "./support/harness.js";

/** Two round trips on a socket. A file would wait for another thread, which a busy machine holds up. */
async function echoing() {
  const server = createServer({ noDelay: true }, (socket) =>
    socket.on("error", () => {}).pipe(socket),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  const socket = connect({ host: "127.0.0.1", port: server.address().port, noDelay: true });
  // It ends after the store, whose close waits for the last answer.
  onTestFinished(() => void socket.destroy());
  onTestFinished(() => void server.close());
  const echo = () => socket.write("x") && once(socket, "data");
  await echo();
  return () => echo().then(echo);
}

test.each([
  ["nothing", () => () => {}],
  ["a turn of the event loop", () => () => setImmediate()],
  ["three turns", () => () => setImmediate().then(setImmediate).then(setImmediate)],
  ["a socket", echoing],
])("a handler that awaits %s has its share beside a loop of awaited writes", async (_, prepare) => {
  const wait = await prepare();
  const db = await store([Item]);
  let handled = 0;
  const watch = db.watch(Item, async () => {
    await wait();
    handled++;
  });
  for (const row of items(1000)) await db.insert(Item, row);
  watch.end();
  expect(handled).toBeGreaterThan(100);
});

test.each([
  ["blocking", "Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 150)"],
  ["awaiting", "await new Promise((resolve) => setTimeout(resolve, 150))"],
])("another process's back-to-back %s transactions leave this one a turn", async (_, wait) => {
  const path = file();
  await (await open(path, [Item])).close();
  const db = await store([Item], {}, path);
  const hog = script(`
    import { writeSync } from "node:fs";
    const db = await mw.open(process.argv[2]);
    for (;;) {
      await db.transaction(async (tx) => {
        tx.insert(db.models.Item, {});
        writeSync(1, "holding\\n");
        ${wait};
      });
    }`);
  const running = start([hog, path]);
  await once(running.child.stdout, "data");
  const before = db.count(Item);
  expect((await db.insert(Item, {})).id - before).toBeLessThan(30);
});

const COUNT = 5000;
const changed = items(COUNT).map((row) => ({ ...row, n: 1 }));

test.each([
  ["insertMany", (db) => db.insertMany(Item, items(COUNT, COUNT + 1))],
  ["upsertMany", (db) => db.upsertMany(Item, changed)],
  ["reconcile", (db) => db.reconcile(Item, changed)],
  ["a reconcile that deletes", (db) => db.reconcile(Item, [])],
  ["updateWhere", (db) => db.updateWhere(Item, And(), { n: 1 })],
  ["deleteWhere", (db) => db.deleteWhere(Item, And())],
])("%s gives the event loop turns, and is still one transaction", async (_, write) => {
  const db = await store([Item]);
  await db.insertMany(Item, items(COUNT));
  const state = () => `${db.position} ${db.query("select total(n + 1) from Item").pluck().one()}`;
  const [before, commits, states] = [state(), [], []];
  db.on("commit", ({ changes }) => commits.push(changes));
  const writes = Promise.all([write(db), db.insert(Item, { id: 0 })]);
  while (await setImmediate().then(() => !commits.length)) states.push(state());
  await writes;
  expect(states.length).toBeGreaterThan(1);
  expect([[...new Set(states)], commits]).toEqual([[before], [COUNT, 1]]);
});
