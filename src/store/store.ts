import { checkChoice, checkFunction, checkOptions, checkStrings, show } from "../arguments.js";
import { ClosedError, ValidationError } from "../errors.js";
import { Changes, releaseRunningLoop } from "../journal/changes.js";
import type { Feed } from "../journal/feed.js";
import { Listener } from "../journal/listener.js";
import type { ChangeEvent, Handler, ParityEvent, Watch, WatchOptions } from "../journal/types.js";
import { Watcher } from "../journal/watcher.js";
import type { Detail } from "../model/tag-types.js";
import type { Model } from "../model/types.js";
import { backup } from "../pool/backup.js";
import type { Pool } from "../pool/pool.js";
import { closedError } from "../pool/session.js";
import type { Context } from "../read/context.js";
import { Reads } from "../read/reads.js";
import type { View } from "../read/types.js";
import type { Tables } from "../schema/table.js";
import type { Job, LaterJob } from "../write/job.js";
import { Writes } from "../write/writes.js";
import type { Committer } from "./committer.js";
import type { Emitter } from "./emitter.js";
import { Lifetime } from "./lifetime.js";
import type { Location } from "./location.js";
import { checkPath } from "./location.js";
import { OpenTx } from "./transaction.js";
import type { Store, StoreEvents, Transaction, TransactionOptions } from "./types.js";
import { planWatch, toWatch } from "./watching.js";

export interface Parts {
  readonly location: Location;
  readonly pool: Pool;
  readonly emitter: Emitter;
  readonly tables: Tables;
  readonly models: Readonly<Record<string, Model>>;
  readonly feed: Feed;
  readonly committer: Committer;
}

/** What the library's other parts know of a store beyond its public interface. */
export interface Internals extends Parts {
  readonly lifetime: Lifetime;
  /** Queues a job like any of the store's own writes. */
  submit<T>(job: Job<T>): Promise<T>;
}

const internals = new WeakMap<object, Internals>();

export function internalsOf(db: Store): Internals {
  const found = internals.get(db);
  if (found) return found;
  throw new ValidationError(`${show(db)} is not a store. Pass what open() resolved with.`);
}

export class OpenStore extends Writes<true> implements Store {
  readonly models: Parts["models"];
  readonly #parts: Parts;
  readonly #context: Context;
  readonly #feed: Feed;
  readonly #committer: Committer;
  readonly #lifetime: Lifetime;
  #removed = false;

  constructor(parts: Parts) {
    const { pool, tables, feed, committer } = parts;
    const context = { tables, scratch: pool.scratch };
    super(
      context,
      (work) => pool.read(work),
      (plan) => {
        try {
          this.#admitWrite();
          const job = plan();
          return typeof job === "function" ? this.#submitLater(job) : committer.submit(job);
        } catch (error) {
          return Promise.reject(error);
        }
      },
    );
    this.models = parts.models;
    this.#parts = parts;
    this.#context = context;
    this.#feed = feed;
    this.#committer = committer;
    this.#lifetime = new Lifetime(feed, committer);
    internals.set(this, {
      ...parts,
      lifetime: this.#lifetime,
      submit: async (job) => {
        this.#admitWrite();
        return committer.submit(job);
      },
    });
  }

  get position(): number {
    return this.#feed.refresh();
  }

  async read<T>(work: (view: View) => T): Promise<Awaited<T>> {
    checkFunction("The argument of read", work);
    this.#lifetime.admit();
    const { pool } = this.#parts;
    const session = pool.tryLease() ?? (await pool.lease());
    let ended = false;
    const view = new Reads(this.#context, (reading) => {
      if (ended) throw new ClosedError("The read view has ended. Use it only inside its callback.");
      return reading(session);
    });
    try {
      return await work(view);
    } finally {
      ended = true;
      pool.release(session);
    }
  }

  async begin(given?: TransactionOptions): Promise<OpenTx> {
    const options = checkOptions("A transaction", given, ["labels"]);
    const labels = Object.freeze(checkStrings("A transaction's labels", options.labels ?? []));
    this.#admitWrite();
    return new OpenTx(this.#context, this.#committer, await this.#committer.begin(), labels);
  }

  async transaction<T>(
    work: (tx: Transaction) => T,
    options?: TransactionOptions,
  ): Promise<Awaited<T>> {
    checkFunction("The argument of transaction", work);
    return OpenTx.run(await this.begin(options), work);
  }

  watch<M extends Model, D extends Detail>(
    models: M | readonly M[],
    handler: Handler<M, D> | ((event: ChangeEvent<M, D>) => unknown),
    options?: WatchOptions<M, D>,
  ): Watch {
    if (this.#lifetime.closing) throw closedError();
    const plan = planWatch(this.#parts.tables, models, options);
    return toWatch(new Watcher(this.#feed, new Listener(handler, this.#feed.report), plan));
  }

  changes<M extends Model, D extends Detail>(
    models: M | readonly M[],
    options?: WatchOptions<M, D>,
  ): AsyncIterableIterator<ChangeEvent<M, D> | ParityEvent> {
    return new Changes<M, D>(
      (handler) => this.watch(models, handler, options).end,
      options?.signal,
      () => this.#lifetime.holdLoop(),
    );
  }

  async backup(path: string): Promise<void> {
    const target = checkPath(path);
    this.#lifetime.admit();
    const { pool } = this.#parts;
    const session = pool.tryLease() ?? (await pool.lease());
    try {
      await backup(pool, session, target);
    } finally {
      pool.release(session);
    }
  }

  async vacuum(): Promise<void> {
    this.#lifetime.admit();
    this.#parts.pool.checkWritable();
    await this.#committer.vacuum().finally(this.#lifetime.hold(false));
  }

  on<Name extends keyof StoreEvents>(event: Name, listener: StoreEvents[Name]): this {
    this.#parts.emitter.set("on", event, listener);
    return this;
  }

  off<Name extends keyof StoreEvents>(event: Name, listener: StoreEvents[Name]): this {
    this.#parts.emitter.set("off", event, listener);
    return this;
  }

  async close(given?: { readonly delete?: boolean }): Promise<void> {
    const { pool, location } = this.#parts;
    const options = checkOptions("close", given, ["delete"]);
    const remove = checkChoice("delete", options.delete ?? false, [true, false]);
    if (remove) pool.checkWritable();
    releaseRunningLoop();
    await this.#lifetime.close();
    // After one removal, the path may hold another store's file.
    if (this.#removed || !(remove || location.temporary)) return;
    this.#removed = true;
    location.remove();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #submitLater<T>(later: LaterJob<T>): Promise<T> {
    const release = this.#lifetime.hold(false);
    try {
      return await this.#committer.submit(await this.#lifetime.unlessOver(later()));
    } finally {
      release();
    }
  }

  #admitWrite(): void {
    this.#lifetime.admit();
    this.#parts.pool.checkWritable();
    this.#committer.checkLead?.();
  }
}
