// List and watch, for one source.
import { setTimeout as sleep } from "node:timers/promises";
import { delayAfter } from "../controller/backoff.js";
import { ModelwatchError } from "../errors.js";
import type { Values } from "../model/values.js";
import type { Service } from "../store/service.js";
import { internalsOf } from "../store/store.js";
import type { Store } from "../store/types.js";
import { checkReady, discover } from "./discovery.js";
import { Encoder, nameOf } from "./encoder.js";
import { failureOf, Refusal, Silence } from "./failure.js";
import { checkVersion, Listing } from "./list.js";
import { type Connection, get, type Query, serverOf } from "./request.js";
import { type Change, Contradiction, Rows, type Saved } from "./rows.js";
import type { Item } from "./split.js";
import type { KubeObject, Source, SourceStatus } from "./types.js";
import { Events, isBefore, type WatchEvent } from "./watch.js";

/** From any of them, a 404 leads to `discovering`, and a version that does not fit to `listing`. */
type State =
  /** Finds the kind's path. `misses` counts the 404s in a row that led here. */
  | { readonly name: "discovering"; readonly misses: number }
  /**
   * A failure leads back here, to the page that failed. But where the list is only routine and the
   * server refuses it, the watch goes on from `fallback` for a while.
   */
  | {
      readonly name: "listing";
      readonly path: string;
      readonly list: Listing;
      readonly misses: number;
      readonly fallback?: Saved;
    }
  /** Makes sure that the store and the server both have the saved version. */
  | { readonly name: "resuming"; readonly path: string }
  /** A failure leads to `resuming`. `newest` is the version at which the backlog ends, if known. */
  | {
      readonly name: "watching";
      readonly path: string;
      readonly saved: Saved;
      readonly newest?: string;
      /** How long it goes on before it lists again, at the least. */
      readonly least?: number;
    };

const BACKOFF = { min: 100, max: 30_000 };
/** How long a resumed watch must be quiet for its backlog to count as taken: with one due, and without. */
const QUIET_MS = { behind: 250, level: 100 };
/** Where the backlog's end is unknown, a busy watch counts as level after this long. */
const BUSY_MS = 2000;
/** A connection that lasts this long has worked, so the next failure is a first one. */
const HEALTHY_MS = 1000;
const REFUSED_RELIST_MS = 60_000;

/** A clock that was set back must not put off the next list. */
const ageOf = ({ listed }: Saved): number => Math.abs(Date.now() - listed.getTime());

export class Follower {
  readonly status: { -readonly [K in keyof SourceStatus]: SourceStatus[K] };
  readonly #rows: Rows;
  readonly #encoder: Encoder;
  readonly #selectors: Query;
  readonly #subject: string;
  #state: State = { name: "discovering", misses: 0 };
  #failures = 0;
  #synced: (() => void) | undefined;

  constructor(
    private readonly db: Store,
    private readonly source: Source,
    private readonly connection: Connection,
    private readonly relist: number,
    private readonly service: Service,
  ) {
    const { kind, namespace, labelSelector, fieldSelector } = source;
    this.#rows = new Rows(db, source, this.#leftOut);
    this.#encoder = new Encoder(this.#rows.table.shape, source, this.#rows.given);
    this.#selectors = { labelSelector, fieldSelector };
    this.#subject = namespace ? `${kind} in ${namespace}` : kind;
    const unknown = { resourceVersion: undefined, lastContact: undefined, error: undefined };
    this.status = { kind, namespace, state: "connecting", ...unknown };
  }

  /** How many objects the list that is under way has brought. */
  get listed(): number | undefined {
    return this.#state.name === "listing" ? this.#state.list.count : undefined;
  }

  /** Ends only with the signal, and never rejects. */
  async run(synced: () => void): Promise<void> {
    const { signal } = this.connection;
    this.#synced = synced;
    while (!signal.aborted) {
      try {
        this.#enter(await this.#step(this.#state));
      } catch (error) {
        if (!signal.aborted) await this.#recover(this.#state, error);
      }
    }
    this.#enter({ name: "discovering", misses: 0 });
    this.status.state = "stopped";
  }

  #enter(next: State): void {
    if (this.#state.name === "listing" && next !== this.#state) this.#state.list.discard();
    this.#state = next;
  }

  async #step(state: State): Promise<State> {
    const { connection, status } = this;
    switch (state.name) {
      case "discovering": {
        const path = await discover(connection, this.source);
        // A kind that was missing may have come back with other objects.
        return state.misses ? this.#listing(path, state.misses) : { name: "resuming", path };
      }
      case "resuming": {
        const { path } = state;
        const saved = this.#rows.resumable(serverOf(connection.config));
        // A watch that keeps failing must not put off the next list.
        if (!saved || (this.#failures && ageOf(saved) >= this.relist)) return this.#listing(path);
        status.resourceVersion = saved.resourceVersion;
        const newest = await checkVersion(connection, path, this.#selectors, saved.resourceVersion);
        return { name: "watching", path, saved, newest };
      }
      case "listing": {
        const { path, list } = state;
        status.state = "listing";
        const server = serverOf(connection.config);
        const version = await list.read(
          connection,
          path,
          this.#selectors,
          this.#encodeItem,
          this.#heard,
        );
        const saved = await this.#rows.replace(list.rows(connection.signal), server, version);
        this.#reached(saved);
        this.#level();
        return { name: "watching", path, saved };
      }
      case "watching":
        return this.#watch(state);
    }
  }

  async #watch({
    path,
    saved: first,
    newest,
    least = 0,
  }: State & { name: "watching" }): Promise<State> {
    const { connection } = this;
    let saved = first;
    // The server is asked to end the watch within the timeout, so silence means a dead connection.
    const seconds = Math.max(
      1,
      Math.floor((connection.timeout * (0.7 + 0.2 * Math.random())) / 1000),
    );
    const watch = { watch: true, allowWatchBookmarks: true, timeoutSeconds: seconds };
    const query = { ...this.#selectors, ...watch, resourceVersion: saved.resourceVersion };
    const began = performance.now();
    const relistAt = began + Math.max(least, this.relist - ageOf(saved));
    const behind = isBefore(saved.resourceVersion, newest);
    const lasted = (): number => performance.now() - began;
    // That the server accepts a watch proves nothing, until that brings something or lasts.
    let proven = false;

    const relisting = await get(connection, path, query, async (answer) => {
      const events = new Events(answer);
      this.status.state = "watching";
      while (this.#synced || performance.now() < relistAt) {
        const quiet = behind ? QUIET_MS.behind : QUIET_MS.level;
        const patience = Math.min(relistAt - performance.now(), proven ? Infinity : HEALTHY_MS + 1);
        const batch = await events.next(this.#synced ? quiet : patience).catch((error) => {
          // With a timeout of under a second, a quiet watch cannot be told from a dead one.
          if (error instanceof Silence && 1000 * seconds >= connection.timeout)
            return "quiet" as const;
          throw error;
        });
        if (batch === "quiet" || batch?.length || lasted() > HEALTHY_MS) {
          [proven, this.#failures] = [true, 0];
          this.#reached(saved);
        }
        if (!batch || batch === "quiet") return false;
        const version = batch.at(-1)?.object.metadata.resourceVersion;
        if (version !== undefined) {
          saved = await this.#rows.apply(batch.flatMap(this.#toChange), saved, version);
          this.#reached(saved);
        }
        if (version === undefined || (behind ? !isBefore(version, newest) : lasted() > BUSY_MS))
          this.#level();
      }
      return true;
    }).finally(() => {
      if (lasted() > HEALTHY_MS) this.#failures = 0;
    });
    if (relisting) return { ...this.#listing(path), fallback: saved };
    if (!proven && this.#failures)
      throw new ModelwatchError("the watch ended at once, with no event");
    // An early end may be a server that is going down, to come back with another history.
    if (lasted() < 1000 * seconds) await this.#pause(0);
    // A watch from too new a version says nothing, not even a bookmark. And a cascade or another
    // writer may have taken rows.
    else if (saved !== first && this.#rows.resumable(serverOf(connection.config)))
      return { name: "watching", path, saved, newest, least: least - lasted() };
    return { name: "resuming", path };
  }

  async #recover(state: State, error: unknown): Promise<void> {
    const refusal = error instanceof Refusal ? error : undefined;
    if ("path" in state && (refusal?.outdated || error instanceof Contradiction)) {
      // A list that a compaction overtakes twice would be overtaken again.
      this.#enter(this.#listing(state.path, 0, state.name !== "listing" || this.#failures < 2));
      if (refusal && this.#failures < 2) return this.#pause(0);
    } else if (refusal?.code === 404) {
      const misses = 1 + ("misses" in state ? state.misses : 0);
      this.#enter({ name: "discovering", misses });
      if (misses > 1) await this.#forget();
    } else if (state.name === "watching") {
      this.#enter({ name: "resuming", path: state.path });
    } else if (state.name === "listing" && state.fallback && refusal) {
      const least = Math.min(this.relist, REFUSED_RELIST_MS);
      this.#enter({ name: "watching", path: state.path, saved: state.fallback, least });
    } else if (state.name === "listing" && (refusal?.code === 400 || refusal?.code === 500)) {
      // The fault may be in the continue token, as after a restore, and then it would never pass.
      state.list.discard();
    }
    this.status.state = "retrying";
    this.status.error = failureOf(this.#subject, error);
    this.service.report(this.status.error);
    await this.#pause(refusal?.retryAfter ?? 0);
  }

  /** A deleted CRD takes its objects with it. A server that is starting, or a stray proxy, must not. */
  async #forget(): Promise<void> {
    try {
      // A CRD's group has a dot in it.
      if (!this.source.apiVersion.includes(".")) return;
      await checkReady(this.connection);
      await this.#rows.clear();
      this.status.resourceVersion = undefined;
    } catch {
      // The 404 is reported, and the next one comes here again.
    }
  }

  async #pause(least: number): Promise<void> {
    const delay = delayAfter(++this.#failures, BACKOFF) + least;
    await sleep(delay, undefined, { signal: this.connection.signal }).catch(() => {});
  }

  #listing(path: string, misses = 0, paged = true): State & { name: "listing" } {
    const list = new Listing(internalsOf(this.db).pool.scratch, paged);
    return { name: "listing", path, list, misses };
  }

  #reached({ resourceVersion }: Saved): void {
    Object.assign(this.status, { resourceVersion, error: undefined });
    this.#heard();
  }

  #level(): void {
    this.#synced?.();
    this.#synced = undefined;
  }

  readonly #heard = (): void => {
    this.status.lastContact = new Date();
  };

  readonly #encodeItem = (item: Item): Values | undefined =>
    this.#encode(this.#encoder.parse(item), item);

  #encode(object: KubeObject, item?: Item): Values | undefined {
    try {
      return this.#encoder.encode(object, item);
    } catch (error) {
      this.#leftOut(nameOf(object), error);
      return undefined;
    }
  }

  readonly #toChange = ({ type, object, item }: WatchEvent): Change[] => {
    if (type === "BOOKMARK") return [];
    const { uid, namespace, name } = object.metadata;
    const values = type === "DELETED" ? undefined : this.#encode(object, item);
    return uid ? [{ uid, namespace: String(namespace ?? ""), name: String(name), values }] : [];
  };

  readonly #leftOut = (name: string, error: unknown): void => {
    this.service.report(failureOf(`${this.source.kind} ${name} is left out`, error));
  };
}
