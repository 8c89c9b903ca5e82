// The worker thread that copies the WAL into the file.
import { readdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { build } from "esbuild";
import { open } from "modelwatch";
import { expect, test } from "vitest";
import { integrity } from "./support/files.js";
import { file, finish, long, script } from "./support/harness.js";
import { project } from "./support/project.js";

/** `fill` commits enough for a checkpoint, and `folded` waits until it is in the file. */
const PRELUDE = `
  import { statSync, writeSync } from "node:fs";
  import { setTimeout as sleep } from "node:timers/promises";
  const path = process.argv.at(-1);
  const M = mw.model("M", { id: mw.int("pk"), raw: mw.bytes() });
  const say = (...words) => writeSync(1, words.join(" ") + "\\n");
  const workers = { started: 0, replies: 0, failures: 0 };
  process.on("worker", (worker) => {
    workers.started++;
    worker.on("error", () => workers.failures++);
  });
  const { on } = MessagePort.prototype;
  MessagePort.prototype.on = function (name, listener) {
    return on.call(this, name, (reply) => {
      if (reply?.results) workers[reply.failure ? "failures" : "replies"]++;
      listener(reply);
    });
  };
  const fill = (db) => sleep(2).then(() => db.insert(M, { raw: new Uint8Array(5e6) }));
  const folded = async () => { while (statSync(path).size < 5e6) await sleep(2); };`;

const FOLD = `
  mw.open(path, [M]).then(async (db) => {
    await fill(db).then(folded);
    await db.close();
    say(workers.started, workers.replies, workers.failures);
  });`;

test("the thread starts with the first large WAL, serves every store, and lets close remove the WAL", async () => {
  const path = file();
  const program = script(`${PRELUDE}
    const [db, other] = await Promise.all([mw.open(path, [M]), mw.open(path + "2", [M])]);
    const memory = await mw.open(":memory:", [M]);
    for (let n = 0; n < 50; n++) await db.insert(M, { raw: new Uint8Array(1000) });
    await fill(memory);
    await sleep(10);
    say(workers.started);
    await fill(db).then(folded);
    await fill(other);
    await Promise.all([db, other, memory].map((it) => it.close()));
    say(workers.started, workers.replies, workers.failures);`);
  const { code, lines, stderr } = await finish([program, path]);
  expect([code, lines, stderr]).toEqual([0, ["0", "1 2 0"], ""]);
  expect(readdirSync(dirname(path))).toEqual(["store.db", "store.db2"]);
});

test.each([
  ["at work", "await fill(db);"],
  ["idle", "await fill(db).then(folded);"],
  ["done with a vacuum", "await fill(db); await db.vacuum();"],
])(
  "a thread that is %s does not keep alive a process whose store is left open",
  async (_, work) => {
    const program = script(`${PRELUDE} const db = await mw.open(path, [M]); ${work} say("done");`);
    const { code, stdout, stderr } = await finish([program, file()]);
    expect([code, stdout, stderr]).toEqual([0, "done", ""]);
  },
);

const delays = long ? Array.from({ length: 60 }, (_, at) => at * 2) : [0, 50];

test.each([
  ["a checkpoint", "(async () => { for (;;) await fill(db); })();"],
  ["a vacuum", "(async () => { for (;;) await db.vacuum(); })();"],
])("process.exit() at any moment of %s gives its own code, and a whole file", async (_, work) => {
  for (const delay of delays) {
    const path = file();
    const program = script(`${PRELUDE}
      const db = await mw.open(path, [M]);
      await fill(db);
      ${work}
      if (${delay}) await sleep(${delay});
      process.exit(7);`);
    const { code, stderr } = await finish([program, path]);
    const db = await open(path);
    expect([code, stderr, integrity(db), db.count(db.models.M) > 0]).toEqual([7, "", "ok", true]);
    await db.close({ delete: true });
  }
});

test("a store in a worker thread has its own, and that worker ends by itself", async () => {
  const main = script(`
    import { Worker } from "node:worker_threads";
    new Worker(${JSON.stringify(script(PRELUDE + FOLD))}, { argv: [process.argv[2]] });`);
  const { code, stdout, stderr } = await finish([main, file()]);
  expect([code, stdout, stderr]).toEqual([0, "1 1 0", ""]);
});

test("where no thread may start, the store copies its WAL and vacuums by itself", async () => {
  const flag = process.allowedNodeEnvironmentFlags.has("--permission")
    ? "--permission"
    : "--experimental-permission";
  const allowed = ["--allow-fs-read=*", "--allow-fs-write=*", "--allow-addons", "--no-warnings"];
  const program = script(
    PRELUDE + FOLD.replace("await db.close()", "await db.vacuum(); await db.close()"),
  );
  const { code, stdout, stderr } = await finish([flag, ...allowed, program, file()]);
  expect([code, stdout, stderr]).toEqual([0, "0 0 0", ""]);
});

test.each([
  ["esm", "out/bundle.mjs"],
  ["cjs", "out/bundle.cjs"],
])("the thread works from an esbuild bundle in the format %s", async (format, outfile) => {
  const { cwd } = project({ "main.mjs": `import * as mw from "modelwatch"; ${PRELUDE}${FOLD}` });
  await build({
    absWorkingDir: cwd,
    entryPoints: ["main.mjs"],
    external: ["better-sqlite3"],
    bundle: true,
    minify: true,
    platform: "node",
    format,
    outfile,
  });
  rmSync(join(cwd, "node_modules/modelwatch"), { recursive: true });
  const path = file();
  const { stdout, stderr } = await finish([join(cwd, outfile), path], { cwd: dirname(path) });
  expect([stdout, stderr]).toEqual(["1 1 0", ""]);
});
