import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import Database from "better-sqlite3";
import { translate } from "./translate.js";

/** Text and not a file, so that a bundle has it too. It holds no connection between two jobs. */
const SOURCE = `
const { parentPort, workerData: { driver, unfinished } } = require("node:worker_threads");
const Database = require(driver);
parentPort.on("message", (job) => {
  if (!job) return parentPort.close();
  let db, failure;
  try {
    db = new Database(job.path, { fileMustExist: true, timeout: 0 });
    db.exec(job.sql);
  } catch ({ code, message }) {
    failure = { code, message };
  }
  db?.close();
  Atomics.sub(unfinished, 0, 1);
  Atomics.notify(unfinished, 0);
  parentPort.postMessage(failure);
});`;

const EXIT_WAIT_MS = 5000;

type Reply = { code?: string; message: string } | undefined | "lost";

/** A worker thread for statements that wait on the disk. It starts with its first job. */
export class Thread {
  #worker: Worker | undefined;
  #lost = false;
  readonly #replies: ((reply: Reply) => void)[] = [];
  readonly #unfinished = new Int32Array(new SharedArrayBuffer(4));
  #awaited = 0;

  /** False where there can be no thread, and the caller must run the statements itself. */
  async run(path: string, sql: string): Promise<boolean> {
    const worker = this.#start();
    if (!worker) return false;
    Atomics.add(this.#unfinished, 0, 1);
    worker.postMessage({ path, sql });
    const reply = await new Promise<Reply>((resolve) => this.#replies.push(resolve));
    if (reply === undefined || reply === "lost") return !reply;
    throw translate(Object.assign(new Error(reply.message), reply), path);
  }

  /** The thread keeps the process alive only while someone waits for it through here. */
  async awaiting<T>(job: Promise<T>): Promise<T> {
    if (!this.#awaited++) this.#worker?.ref();
    try {
      return await job;
    } finally {
      if (!--this.#awaited) this.#worker?.unref();
    }
  }

  end(): void {
    this.#worker?.postMessage(undefined);
  }

  #start(): Worker | undefined {
    if (this.#worker || this.#lost) return this.#worker;
    try {
      const workerData = { driver: driverPath(), unfinished: this.#unfinished };
      this.#worker = new Worker(SOURCE, { eval: true, execArgv: [], workerData });
    } catch {
      this.#lose();
      return undefined;
    }
    this.#worker
      .on("message", (reply: Reply) => this.#replies.shift()?.(reply))
      .on("error", this.#lose)
      .on("exit", this.#lose);
    if (!this.#awaited) this.#worker.unref();
    process.on("exit", this.#finish);
    return this.#worker;
  }

  readonly #lose = (): void => {
    this.#lost = true;
    this.#worker = undefined;
    process.off("exit", this.#finish);
    for (const reply of this.#replies.splice(0)) reply("lost");
  };

  /** An exit ends threads by force, and the driver aborts the process if that catches it in a call. */
  readonly #finish = (): void => {
    for (;;) {
      const left = Atomics.load(this.#unfinished, 0);
      if (!left || Atomics.wait(this.#unfinished, 0, left, EXIT_WAIT_MS) === "timed-out") return;
    }
  };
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
