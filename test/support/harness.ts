import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath, pathToFileURL } from "node:url";
import { isDeepStrictEqual } from "node:util";
import Database from "better-sqlite3";
import { int, json, labels, MaxDetail, model, open, text } from "modelwatch";
import { expect, onTestFinished } from "vitest";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const long = Boolean(process.env.MODELWATCH_LONG);

/** Options for fast-check: a fixed seed, and many more runs in the long mode. */
export const runs = (quick) => ({
  seed: Number(process.env.MODELWATCH_SEED ?? 20_240_229),
  numRuns: long ? quick * 25 : quick,
});

export const Host = model("Host", { id: text("pk"), name: text("index(name)").default("") });
export const VM = model("VM", {
  id: text("pk"),
  host: text("key, fk(Host +must +cascade)"),
  name: text("key"),
  cpu: int().default(1),
  disks: json("d1").default([]),
  revision: int("incremented"),
  labels: labels(),
});
export const Disk = model("Disk", {
  id: text("pk"),
  vm: text("fk(VM +must +cascade)"),
  size: int().default(0),
  labels: labels(),
});
export const Item = model("Item", {
  id: int("pk"),
  n: int().default(0),
  note: text().nullable(),
  labels: labels(),
});

export function folder() {
  const path = mkdtempSync(join(tmpdir(), "modelwatch-test-"));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

export const file = () => join(folder(), "store.db");

/** A store that is closed when the test ends. */
export async function store(models, options = {}, path = file()) {
  const db = await open(path, models, options);
  onTestFinished(() => db.close());
  return db;
}

/** A store with the host h1. */
export async function inventory(options = {}, path = file()) {
  const db = await store([Host, VM, Disk], options, path);
  await db.insert(Host, { id: "h1" });
  return db;
}

export const items = (count, from = 1) =>
  Array.from({ length: count }, (_, index) => ({ id: from + index }));

export const ids = (rows) => Array.from(rows, (row) => row.id);

export const table = (db, M, predicate = undefined, detail = MaxDetail) =>
  db.list(M, { predicate, detail });

/** Collects a watch's changes, after its snapshot unless options say otherwise. */
export function record(db, models, options = { snapshot: false }) {
  const events = [];
  const watch = db.watch(models, (event) => void events.push(event), options);
  const all = async () => {
    await watch.caughtUp();
    return events;
  };
  const summary = async (field = "id") => (await all()).map((e) => `${e.action} ${e.model[field]}`);
  return { watch, all, summary };
}

/** As `toEqual`, which is slow on byte arrays, and so only runs to show a difference. */
export function expectSame(actual, expected) {
  if (!isDeepStrictEqual(actual, expected)) expect(actual).toEqual(expected);
}

/** Applies events to rows by key, and fails on any that does not follow from those before it. */
export class Replica {
  rows = new Map();
  position = 0;

  /** Below the highest detail level, the two rows of an update may be equal. */
  constructor(detail = MaxDetail) {
    this.whole = detail === MaxDetail;
  }

  apply = (event) => {
    const key = `${event.kind}/${event.model.id}`;
    if (event.id) expect(event.id).toBeGreaterThan(this.position);
    else expect(this.position).toBe(0);
    this.position = event.id;
    expectSame(this.rows.get(key), event.action === "created" ? undefined : event.model);
    if (event.action === "updated" && this.whole)
      expect(isDeepStrictEqual(event.updated, event.model), "an update of nothing").toBe(false);
    if (event.action === "deleted") this.rows.delete(key);
    else this.rows.set(key, event.updated ?? event.model);
  };

  expectToHold(db, models, predicate = undefined, detail = MaxDetail) {
    const expected = [models]
      .flat()
      .flatMap((M) => table(db, M, predicate, detail).map((row) => [`${M.name}/${row.id}`, row]));
    expectSame(this.rows, new Map(expected));
  }
}

export function replicate(db, models, options = {}) {
  const replica = new Replica(options.detail);
  const errors = [];
  const { apply } = replica;
  const handler = { created: apply, updated: apply, deleted: apply, error: (e) => errors.push(e) };
  const watch = db.watch(models, handler, options);
  return async () => {
    await watch.caughtUp();
    expect(errors).toEqual([]);
    replica.expectToHold(db, models, options.predicate, options.detail);
  };
}

/** The ids of the rows whose changes follow a position, or the name of the error that refuses it. */
export async function resumed(db, models, since) {
  const seen = [];
  try {
    for await (const event of db.changes(models, { since })) {
      if (event.action === "parity") break;
      seen.push(event.model.id);
    }
    return seen;
  } catch (error) {
    return error.name;
  }
}

/** A watch whose handler is held at its parity, until `finish` lets it catch up. */
export async function stalled(db, models, options = {}) {
  const [reached, hold, replica, errors] = [latch(), latch(), new Replica(options.detail), []];
  const { apply } = replica;
  const handler = {
    created: apply,
    updated: apply,
    deleted: apply,
    parity: () => reached.release() ?? hold,
    error: (error) => errors.push(error),
  };
  const watch = db.watch(models, handler, options);
  onTestFinished(() => hold.release());
  await reached;
  const finish = async () => {
    hold.release();
    await watch.caughtUp();
    expect(errors).toEqual([]);
    replica.expectToHold(db, models, options.predicate, options.detail);
  };
  return { watch, finish };
}

/** A promise with its resolver, for holding a handler or a transaction still. */
export function latch() {
  let release;
  const promise = new Promise((resolve) => {
    release = resolve;
  });
  return Object.assign(promise, { release });
}

/** Uses the file as another program would. */
export function outside(path, work) {
  const connection = new Database(path);
  try {
    return work(connection);
  } finally {
    connection.close();
  }
}

/** The plans of the statements that `work` runs. */
export async function plans(db, work) {
  const statements = [];
  const listener = (statement) => statements.push(statement);
  db.on("statement", listener);
  await work();
  db.off("statement", listener);
  return statements
    .filter(({ sql }) => sql.startsWith("SELECT"))
    .map(({ sql, params }) => db.query(`EXPLAIN QUERY PLAN ${sql}`, params).all())
    .map((steps) => steps.map((step) => step.detail).join("\n"));
}

/** A module file that has the built package as `mw`. */
export function script(code) {
  const path = join(folder(), "script.mjs");
  writeFileSync(
    path,
    `import * as mw from "${pathToFileURL(join(root, "dist/index.js"))}";\n${code}`,
  );
  return path;
}

/** Runs Node in another process, `through` a command if given. It is killed when the test ends. */
export function start(args, { through = [], ...options } = {}) {
  const [command, ...rest] = [...through, process.execPath, ...args];
  const child = spawn(command, rest, { cwd: root, ...options });
  const running = {
    child,
    lines: [],
    stderr: "",
    exited: once(child, "close").then(([code]) => code),
  };
  createInterface(child.stdout).on("line", (line) => running.lines.push(line));
  child.stderr.on("data", (data) => {
    running.stderr += data;
  });
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await running.exited;
  });
  return running;
}

export async function finish(args, options = {}) {
  const running = start(args, options);
  const code = await running.exited;
  return { code, lines: running.lines, stdout: running.lines.join("\n"), stderr: running.stderr };
}

export const eventually = (get) => expect.poll(get, { timeout: 30_000, interval: 5 });
