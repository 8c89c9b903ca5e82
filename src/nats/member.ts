// Follow, claim and lead, for one store.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ClosedError, ModelwatchError, NotLeaderError, StorageError } from "../errors.js";
import { toError } from "../journal/listener.js";
import type { Service } from "../store/service.js";
import { answerAsHolder, hasHolders } from "./holders.js";
import { Leader, type Surroundings } from "./leader.js";
import type { Local } from "./local.js";
import { isFatal, type Message, stopping } from "./message.js";
import { Reader } from "./reader.js";
import { LOOKING, type State } from "./state.js";
import type { Extent, Stream } from "./stream.js";
import { StreamLost, Term } from "./term.js";
import type { ReplicaOptions } from "./types.js";
import { Bell } from "./waits.js";

const RETRY_MS = 200;

export class Member implements Surroundings {
  /** Rings whenever the state or the run moves. */
  readonly progress = new Bell();
  readonly reader: Reader;
  /** Why it stopped by itself. */
  failure: unknown;
  #state = LOOKING;
  /** A store that could not lead lets the others try first. */
  #abstainsUntil = 0;
  #reportedAt = -Infinity;
  #stopAnswering: (() => void) | undefined;
  /** When another store was first found to have the history. It may be away when asked again. */
  #holderFoundAt: number | undefined;

  constructor(
    readonly stream: Stream,
    readonly local: Local,
    readonly lease: number,
    readonly lead: ReplicaOptions["lead"],
    private readonly service: Service,
  ) {
    this.reader = new Reader(stream, local, lease, this.progress, service.signal);
  }

  get leader(): Leader | undefined {
    return this.#state.name === "leading" ? this.#state.leader : undefined;
  }

  /** Ends with the signal, or with an error that no retry can mend. It never rejects. */
  async live(): Promise<void> {
    const { signal } = this.service;
    while (!signal.aborted) {
      try {
        this.#state = await this.#step(this.#state);
      } catch (error) {
        this.#state = LOOKING;
        if (!signal.aborted) await this.#recover(error);
      }
      this.reader.run = undefined;
      this.progress.ring();
    }
    this.#state = LOOKING;
    this.#stopAnswering?.();
    this.local.unlock();
    this.progress.ring();
  }

  /** NATS may be down for long, so what will be retried is reported once in each lease. */
  readonly failed = (cause: unknown): void => {
    if (performance.now() - this.#reportedAt < this.lease) return;
    this.#reportedAt = performance.now();
    const text = `The stream ${this.stream.name} cannot be used for now: ${toError(cause).message}`;
    this.service.report(
      cause instanceof ModelwatchError ? cause : new ModelwatchError(text, { cause }),
    );
  };

  async #recover(error: unknown): Promise<void> {
    const closed = this.stream.connection.isClosed();
    if (closed || isFatal(error)) {
      const remedy =
        "Connect with maxReconnectAttempts: -1, and close the store before the connection.";
      this.failure = closed
        ? new ClosedError(`The replica's NATS connection is closed. ${remedy}`)
        : error;
      this.service.report(this.failure);
      void this.service.stop();
    } else if (error instanceof NotLeaderError) {
      this.service.report(error);
    } else {
      this.failed(error);
      await this.#pause(RETRY_MS);
    }
  }

  #step(state: State): Promise<State> {
    const { stream, local } = this;
    local.lock();
    if (this.lead && local.history)
      this.#stopAnswering ??= answerAsHolder(stream.connection, stream.name);
    switch (state.name) {
      case "looking":
        return this.#look();
      case "following":
        return this.reader.follow(state, (last) => this.#untilClaim(last));
      case "mending":
        return this.reader.mend(state);
      case "claiming":
        return this.#claim(state);
      case "leading":
        return this.#lead(state.leader);
    }
  }

  async #look(): Promise<State> {
    const { stream, local } = this;
    const { signal } = this.service;
    const askedAt = performance.now();
    const [extent, last] = await stream.end(signal);
    if (!extent) {
      this.reader.hear({ sequence: 0, term: "" });
      this.reader.behind = 0;
      await (this.lead ? stream.create(signal) : this.#pause(RETRY_MS));
      return LOOKING;
    }
    this.reader.hear({ sequence: extent.last, term: last?.term ?? "" });
    const { history, standing } = local;
    if (last && last.history !== history && local.hasRows) throw this.#foreign(history);

    if (
      standing &&
      (!last || last.history === history) &&
      this.reader.leadsOn(standing, extent, last)
    ) {
      return { name: "following", standing, end: extent.last, last };
    }
    if (last?.base && this.reader.mayMendFrom(last.base, extent, last)) {
      return { name: "mending", base: last.base, last, askedAt };
    }
    return this.#seed(extent, last);
  }

  /**
   * The stream has nothing that this store can start from. A live leader mends that first, then one
   * that has applied everything, then one that has the history's rows, and last one that has none.
   */
  async #seed(extent: Extent, last: Message | undefined): Promise<State> {
    const { local, lease } = this;
    const own = local.history;
    const history = last?.history ?? own ?? randomUUID();
    const holds = own === history;
    // Rows that a first leader brought are in its file alone, so an empty store must not replace it.
    const unborn = last ? last.unborn : !holds && !local.hasRows;
    const may = holds || unborn || !last;
    this.reader.behind = extent.last + 1 - extent.first;
    if (this.lead && may && (await this.#timeToSeed(extent, holds)) <= performance.now()) {
      await local.join(history);
      return { name: "claiming", footing: { history, sequence: extent.last, unborn } };
    }
    if (last && performance.now() - this.reader.heard.at > 3 * lease) {
      this.failed(
        new Error(
          "it has no whole snapshot. Start a candidate that has the rows, or delete the stream.",
        ),
      );
    }
    await this.#pause(Math.min(RETRY_MS, lease / 10));
    return LOOKING;
  }

  /** Only the first store on a new stream need not wait. */
  async #timeToSeed(extent: Extent, holds: boolean): Promise<number> {
    const { stream, local, lease } = this;
    const asks = !local.history && this.#holderFoundAt === undefined;
    if (asks && (await hasHolders(stream.connection, stream.name)))
      this.#holderFoundAt = performance.now();
    const found = holds ? undefined : this.#holderFoundAt;
    const used = extent.last > 0;
    let leases = used || holds || found !== undefined ? 2 : 0;
    if (holds && local.hasRows) leases = used ? 1.5 : 1;
    const since = Math.max(this.reader.heard.at, found ?? -Infinity);
    return Math.max(since + leases * lease, this.#abstainsUntil);
  }

  /** A leader's last words let another take over at once. */
  #untilClaim(last: Message | undefined): number {
    if (!this.lead) return Infinity;
    const free = last?.type === "resign" ? 0 : this.reader.heard.at + this.lease;
    return Math.max(free, this.#abstainsUntil) - performance.now();
  }

  async #claim({ footing, standing }: State & { name: "claiming" }): Promise<State> {
    const { local, stream, lease } = this;
    const { signal } = this.service;
    // This waits for any transaction that is still open from an earlier lead, which cannot commit.
    const position = await local.quiesce(standing);
    if (position === undefined) return LOOKING;
    // A stream that was made again could end at the same sequence by chance.
    const [extent, last] = await stream.end(signal);
    if (extent?.last !== footing.sequence || (standing && last && last.term !== footing.term))
      return LOOKING;

    const term = new Term(stream, footing, this.failed);
    const giveUp = new AbortController();
    const abort = (): void => giveUp.abort();
    const timer = setTimeout(abort, lease / 2);
    signal.addEventListener("abort", abort);
    try {
      await term.claim(giveUp.signal);
    } catch (error) {
      if (error instanceof NotLeaderError || error instanceof StreamLost || giveUp.signal.aborted)
        return LOOKING;
      throw error;
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", abort);
    }
    return { name: "leading", leader: new Leader(this, term, standing, position) };
  }

  async #lead(leader: Leader): Promise<State> {
    const { service } = this;
    const { feed, lifetime } = this.local.store;
    this.reader.behind = 0;
    service.signal.addEventListener("abort", leader.resign);
    (async () => this.lead?.(leader.signal))().catch((error) => {
      const ended = leader.signal.aborted;
      const expected =
        (ended && (error instanceof NotLeaderError || error?.name === "AbortError")) ||
        (lifetime.closing && error instanceof ClosedError);
      if (!expected) service.report(error);
      // A closing store keeps the lead for its handlers, and then hands over.
      if (ended || lifetime.closing) return;
      this.#abstainsUntil = performance.now() + this.lease;
      leader.resign();
    });
    if (service.signal.aborted) leader.resign();
    try {
      await leader.run();
    } catch (cause) {
      if ((service.signal.aborted || isFatal(cause)) && leader.confirmed < feed.head) {
        const text =
          "The replica stopped with writes that may not be in the stream, and would then be undone. " +
          "Make them again through the next leader.";
        service.report(new NotLeaderError(text, { cause }));
      }
      throw cause;
    } finally {
      service.signal.removeEventListener("abort", leader.resign);
    }
    return LOOKING;
  }

  #foreign(own: string | undefined): StorageError {
    const whose = own ? "are of another history than" : "have never been part of";
    return stopping(
      new StorageError(
        `The rows of ${this.local.store.location.path} ${whose} the stream ${this.stream.name}, and are left as they are. ` +
          "To follow the stream, open the store with reset: true. To keep the rows, name a new stream.",
      ),
    );
  }

  async #pause(delay: number): Promise<void> {
    await sleep(delay, undefined, { signal: this.service.signal }).catch(() => {});
  }
}
