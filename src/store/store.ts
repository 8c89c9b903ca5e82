import { checkChoice, checkFunction, checkOptions, checkStrings } from "../arguments.js";
import { ClosedError } from "../errors.js";
import { Changes } from "../journal/changes.js";
import { Feed } from "../journal/feed.js";
import { Retention } from "../journal/retention.js";
import type { ChangeEvent, Handler, ParityEvent, Watch, WatchOptions } from "../journal/types.js";
import { Watcher } from "../journal/watcher.js";
import type { Model } from "../model/types.js";
import type { Pool } from "../pool/pool.js";
import { closedError } from "../pool/session.js";
import type { Context } from "../read/context.js";
import { Reads } from "../read/reads.js";
import type { View } from "../read/types.js";
import type { Tables } from "../schema/table.js";
import { Writes } from "../write/writes.js";
import { Committer } from "./committer.js";
import type { Emitter } from "./emitter.js";
import type { Location } from "./location.js";
import type { Settings } from "./options.js";
import { Shutdown } from "./shutdown.js";
import { OpenTx } from "./transaction.js";
import type { Store, StoreEvents, Transaction, TransactionOptions } from "./types.js";
import { planWatch, toWatch } from "./watching.js";

export interface Parts {
  readonly location: Location;
  readonly settings: Settings;
  readonly pool: Pool;
  readonly emitter: Emitter;
  readonly tables: Tables;
  readonly models: Readonly<Record<string, Model>>;
}

export class OpenStore extends Writes<true> implements Store {
  readonly models: Parts["models"];
  readonly #parts: Parts;
  readonly #context: Context;
  readonly #feed: Feed;
  readonly #committer: Committer;
  #closing: Shutdown | undefined;
  #removed = false;

  constructor(parts: Parts) {
    const { pool, emitter, tables, settings } = parts;
    const context = { tables, scratch: pool.scratch };
    super(
      context,
      (work) => pool.read(work),
      (plan) => {
        try {
          this.#admitWrite();
          return this.#committer.submit(plan());
        } catch (error) {
          return Promise.reject(error);
        }
      },
    );
    this.models = parts.models;
    this.#parts = parts;
    this.#context = context;
    this.#feed = new Feed(pool, emitter.report);
    this.#committer = new Committer(pool, this.#feed, new Retention(settings.journal), emitter);
  }

  get position(): number {
    return this.#feed.refresh();
  }

  async read<T>(work: (view: View) => T): Promise<Awaited<T>> {
    checkFunction("The argument of read", work);
    this.#admit();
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

  watch<M extends Model>(
    models: M | readonly M[],
    handler: Handler<M> | ((event: ChangeEvent<M>) => unknown),
    options?: WatchOptions<M>,
  ): Watch {
    if (this.#closing) throw closedError();
    return toWatch(
      new Watcher(this.#feed, handler, planWatch(this.#parts.tables, models, options)),
    );
  }

  changes<M extends Model>(
    models: M | readonly M[],
    options?: WatchOptions<M>,
  ): AsyncIterableIterator<ChangeEvent<M> | ParityEvent> {
    return new Changes<M>((handler) => this.watch(models, handler, options).end, options?.signal);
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
    this.#closing ??= new Shutdown(pool, this.#feed, this.#committer);
    await this.#closing.done;
    // After one removal, the path may hold another store's file.
    if (this.#removed || !(remove || location.temporary)) return;
    this.#removed = true;
    location.remove();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #admit(): void {
    if (this.#closing?.admitsCaller() === false) throw closedError();
  }

  #admitWrite(): void {
    this.#admit();
    this.#parts.pool.checkWritable();
  }
}
