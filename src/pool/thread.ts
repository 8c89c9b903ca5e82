import { createRequire } from "node:module";
import {
  MessageChannel,
  type MessagePort,
  receiveMessageOnPort,
  Worker,
} from "node:worker_threads";
import Database from "better-sqlite3";
import type { Call, Result } from "./session.js";
import { translate } from "./translate.js";

/** Its parts are done in this order. The calls end at the first that fails. */
export interface Request {
  readonly open?: string;
  readonly calls?: readonly Call[];
  readonly result?: Result;
  readonly close?: boolean;
}

export interface Reply {
  readonly results: unknown[];
  readonly failure?: { readonly code?: string; readonly message: string };
  readonly inTransaction: boolean;
}

/** Text and not a file, so that a bundle has it too. It holds one connection at most. */
const SOURCE = `
const { workerData: { driver, port, unfinished } } = require("node:worker_threads");
const Database = require(driver);
const statements = new Map();
const methods = {
  run: (statement, params) => statement.run(params),
  value: (statement, params) => statement.pluck().get(params),
  row: (statement, params) => statement.raw().get(params),
  rows: (statement, params) => statement.raw().all(params),
  resultColumns: (statement) => (statement.reader ? statement.columns() : undefined),
};
let db;
port.on("message", (request) => {
  if (!request) return port.close();
  const { open, calls = [], result = "run", close } = request;
  const results = [];
  let failure;
  try {
    if (open) db = new Database(open, { fileMustExist: true, timeout: 0 });
    for (const { sql, params } of calls) {
      const statement = statements.get(sql) ?? db.prepare(sql);
      if (!sql.startsWith("PRAGMA")) statements.set(sql, statement);
      results.push(methods[result](statement, params));
    }
  } catch ({ code, message }) {
    failure = { code, message };
  }
  if (close) {
    statements.clear();
    db?.close();
  }
  port.postMessage({ results, failure, inTransaction: Boolean(db?.inTransaction) });
  Atomics.sub(unfinished, 0, 1);
  Atomics.notify(unfinished, 0);
});`;

/** Its objects die young, and V8 would let them pile up to tens of MB. */
const resourceLimits = { maxYoungGenerationSizeMb: 4 };
const EXIT_WAIT_MS = 5000;
/** A thread that is waited for cannot be seen to die. No statement that it is given takes this long. */
const LONGEST_WAIT_MS = 600_000;

/** For each thread that has started, how many requests it has yet to answer. */
const working = new Set<Int32Array>();

/** A worker thread for statements that wait on the disk. It starts with its first request. */
export class Thread {
  #started: { readonly worker: Worker; readonly port: MessagePort } | undefined;
  #lost = false;
  readonly #replies: ((reply: Reply | undefined) => void)[] = [];
  readonly #unfinished = new Int32Array(new SharedArrayBuffer(4));
  #awaited = 0;

  /** On a connection of their own. False where the caller must run the statements itself. */
  async run(path: string, statements: readonly string[]): Promise<boolean> {
    const reply = await this.ask({ open: path, calls: toCalls(statements), close: true });
    if (reply?.failure) throw failureOf(reply, path);
    return reply !== undefined;
  }

  /** Gives nothing where there can be no thread, or it has died. */
  async ask(request: Request): Promise<Reply | undefined> {
    return this.#post(request) && new Promise((resolve) => this.#replies.push(resolve));
  }

  /** As `ask`, holding this thread meanwhile. No other request may be under way. */
  askNow(request: Request): Reply | undefined {
    const port = this.#post(request);
    if (port && !waitFor(this.#unfinished, LONGEST_WAIT_MS)) this.#lose();
    return port && receiveMessageOnPort(port)?.message;
  }

  /** The thread keeps the process alive only while someone waits for it through here. */
  async awaiting<T>(job: Promise<T>): Promise<T> {
    if (!this.#awaited++) this.#started?.worker.ref();
    try {
      return await job;
    } finally {
      if (!--this.#awaited) this.#started?.worker.unref();
    }
  }

  end(): void {
    this.#started?.port.postMessage(undefined);
  }

  #post(request: Request): MessagePort | undefined {
    if (!this.#started && !this.#lost) this.#start();
    const port = this.#started?.port;
    port?.postMessage(request);
    if (port) Atomics.add(this.#unfinished, 0, 1);
    return port;
  }

  #start(): void {
    const { port1: port, port2 } = new MessageChannel();
    try {
      const workerData = { driver: driverPath(), port: port2, unfinished: this.#unfinished };
      const options = {
        eval: true,
        execArgv: [],
        workerData,
        transferList: [port2],
        resourceLimits,
      };
      const worker = new Worker(SOURCE, options).on("error", this.#lose).on("exit", this.#lose);
      if (!this.#awaited) worker.unref();
      this.#started = { worker, port };
    } catch {
      port.close();
      this.#lose();
      return;
    }
    port.on("message", (reply: Reply) => this.#replies.shift()?.(reply)).unref();
    if (!working.size) process.on("exit", finishAll);
    working.add(this.#unfinished);
  }

  readonly #lose = (): void => {
    this.#lost = true;
    this.#started?.port.close();
    this.#started = undefined;
    working.delete(this.#unfinished);
    if (!working.size) process.off("exit", finishAll);
    for (const reply of this.#replies.splice(0)) reply(undefined);
  };
}

export function toCalls(statements: readonly string[]): Call[] {
  return statements.map((sql) => ({ sql, params: [] }));
}

export function failureOf({ failure }: Reply, path: string): Error | undefined {
  return failure && translate(Object.assign(new Error(failure.message), failure), path);
}

/** Whether the thread answered all in time. */
function waitFor(unfinished: Int32Array, patience: number): boolean {
  for (;;) {
    const left = Atomics.load(unfinished, 0);
    if (!left) return true;
    if (Atomics.wait(unfinished, 0, left, patience) === "timed-out") return false;
  }
}

/** An exit ends threads by force, and the driver aborts the process if that catches it in a call. */
function finishAll(): void {
  for (const unfinished of working) waitFor(unfinished, EXIT_WAIT_MS);
}

/**
 * The file of the very driver that this thread has loaded. Resolving its name could find another
 * copy, and two copies of SQLite in one process would drop each other's locks.
 */
function driverPath(): string {
  const loaded = Object.values(createRequire(process.execPath).cache);
  const driver = loaded.find((module) => module?.exports === Database);
  if (!driver) throw new Error("The driver was not loaded by Node.");
  return driver.filename;
}
