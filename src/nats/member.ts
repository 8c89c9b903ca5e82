// Follow, claim and lead, for one store.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ClosedError, ModelwatchError, NotLeaderError, StorageError } from "../errors.js";
import { toError } from "../journal/listener.js";
import type { Service } from "../store/service.js";
import { Diverged } from "./apply.js";
import { Incoming } from "./incoming.js";
import { Leader, type Surroundings } from "./leader.js";
import type { Local, Standing } from "./local.js";
import { type Base, continues, isFatal, type Message, type Place, stopping } from "./message.js";
import type { Extent, Stream } from "./stream.js";
import { Tail } from "./tail.js";
import { type Footing, StreamLost, Term } from "./term.js";
import type { ReplicaOptions } from "./types.js";
import { Bell } from "./waits.js";

/** A failure in any of them leads to `looking`. */
type State =
  /** Compares the file with the stream. It stays here while the stream has nothing to build on. */
  | { readonly name: "looking" }
  /** The file is at `standing`, and takes each message after it. `end` is where the stream was seen to end. */
  | {
      readonly name: "following";
      readonly standing: Standing;
      readonly end: number;
      readonly last?: Message;
    }
  /** Reads from the newest snapshot to the stream's end, and makes the file equal to that. */
  | { readonly name: "mending"; readonly base: Base; readonly last: Message }
  /** With `standing`, the store has applied all of the stream. Without, it seeds the stream with its rows. */
  | { readonly name: "claiming"; readonly footing: Footing; readonly standing?: Standing }
  | { readonly name: "leading"; readonly leader: Leader };

const LOOKING: State = { name: "looking" };
const RETRY_MS = 200;
/** A consumer that has a backlog and is silent this long is made again. */
const STALL_MS = 1000;

/** A follower's progress along one unbroken run of messages. */
export interface Run {
  sequence: number;
  readonly terms: Set<string>;
}

export class Member implements Surroundings {
  /** Rings whenever the state or the run moves. */
  readonly progress = new Bell();
  run: Run | undefined;
  /** The messages that a follower has yet to apply. */
  behind = 0;
  /** Why it stopped by itself. */
  failure: unknown;
  #state = LOOKING;
  /** The last place at which the stream was seen to end, and since when. */
  #heard = { sequence: -1, term: "", at: performance.now() };
  /** A store that could not lead lets the others try first. */
  #abstainsUntil = 0;
  /** The standing and the snapshot from which the stream was found not to lead on. */
  readonly #deadEnds: { standing?: Place; base?: string } = {};
  #reportedAt = -Infinity;

  constructor(
    readonly stream: Stream,
    readonly local: Local,
    readonly lease: number,
    readonly lead: ReplicaOptions["lead"],
    private readonly service: Service,
  ) {}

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
      this.run = undefined;
      this.progress.ring();
    }
    this.#state = LOOKING;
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
    switch (state.name) {
      case "looking":
        return this.#look();
      case "following":
        return this.#reading(state.standing.sequence + 1, (tail, changes) =>
          this.#follow(state, tail, changes),
        );
      case "mending":
        return this.#reading(state.base.sequence, (tail, ...parts) =>
          this.#mend(state, tail, ...parts),
        );
      case "claiming":
        return this.#claim(state);
      case "leading":
        return this.#lead(state.leader);
    }
  }

  async #look(): Promise<State> {
    const { stream, local } = this;
    const { signal } = this.service;
    const [extent, last] = await stream.end(signal);
    if (!extent) {
      this.#hear({ sequence: 0, term: "" });
      await (this.lead ? stream.create(signal) : this.#pause(RETRY_MS));
      return LOOKING;
    }
    this.#hear({ sequence: extent.last, term: last?.term ?? "" });
    const { history, standing } = local;
    if (last && last.history !== history && local.hasRows) throw this.#foreign(history);

    if (standing && (!last || last.history === history) && this.#leadsOn(standing, extent, last)) {
      return { name: "following", standing, end: extent.last, last };
    }
    if (last?.base && last.base.sequence >= extent.first && idOf(last) !== this.#deadEnds.base) {
      return { name: "mending", base: last.base, last };
    }
    return this.#seed(extent, last);
  }

  #leadsOn({ sequence, term }: Place, extent: Extent, last: Message | undefined): boolean {
    const dead = this.#deadEnds.standing;
    if (dead?.sequence === sequence && dead.term === term) return false;
    if (sequence === extent.last) return !last || last.term === term;
    return sequence < extent.last && sequence + 1 >= extent.first;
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
    const leases = extent.last ? (holds ? 1.5 : 2) : Number(holds);
    const wait = this.#heard.at + leases * lease - performance.now();
    if (this.lead && wait <= 0 && may && performance.now() >= this.#abstainsUntil) {
      await local.join(history);
      return { name: "claiming", footing: { history, sequence: extent.last, unborn } };
    }
    if (last && performance.now() - this.#heard.at > 3 * lease) {
      this.failed(
        new Error(
          "it has no whole snapshot. Start a candidate that has the rows, or delete the stream.",
        ),
      );
    }
    await this.#pause(Math.min(RETRY_MS, lease / 10));
    return LOOKING;
  }

  async #reading(
    from: number,
    read: (tail: Tail, a: Incoming, b: Incoming) => Promise<State>,
  ): Promise<State> {
    const { scratch } = this.local.store.pool;
    const tail = new Tail(this.stream, from, this.service.signal);
    const parts = [new Incoming(scratch), new Incoming(scratch)] as const;
    try {
      return await read(tail, ...parts);
    } finally {
      tail.close();
      for (const part of parts) part.discard();
    }
  }

  async #follow(
    state: State & { name: "following" },
    tail: Tail,
    changes: Incoming,
  ): Promise<State> {
    let { standing, end, last } = state;
    // `boundary` is the last place that is not inside a parcel of changes.
    let [place, boundary]: [Place, Place] = [standing, standing];
    const run: Run = { sequence: place.sequence, terms: new Set([place.term]) };
    const deadEnd = (): State => {
      this.#deadEnds.standing = standing;
      return LOOKING;
    };
    for (let checkedAt = performance.now(); ; ) {
      const level = place.sequence >= end;
      const claimIn = level ? this.#untilClaim(last) : Infinity;
      if (claimIn <= 0) {
        const { sequence, term } = place;
        return {
          name: "claiming",
          footing: { history: standing.history, sequence, term, base: last?.base },
          standing,
        };
      }
      this.behind = Math.max(end - place.sequence, tail.pending);
      this.run = Object.assign(run, { sequence: place.sequence });
      this.progress.ring();

      const silence = level ? this.lease / 3 : STALL_MS;
      const checkIn = Math.max(checkedAt, tail.heardAt) + silence - performance.now();
      const messages = await tail.take(Math.min(claimIn, checkIn, STALL_MS));
      let lasting = false;
      for (const message of messages) {
        if (!continues(place, message) || message.breaks) return deadEnd();
        if (message.type === "claim") changes.dropPartial();
        if (message.type === "changes") changes.add(message);
        // What comes before a snapshot is about to be trimmed, so a place past it is worth a commit.
        lasting ||= message.type === "snapshot" && message.last === true;
        place = last = message;
        if (!changes.hasPartial) boundary = message;
        run.terms.add(message.term);
      }
      if (messages.length) this.#hear(place, tail.heardAt);
      end = Math.max(end, place.sequence + tail.pending);
      try {
        if (changes.hasWhole || lasting)
          standing = await this.local.advance(standing, changes, boundary);
        else if (this.local.standing?.sequence !== standing.sequence) return LOOKING;
      } catch (error) {
        if (error instanceof Diverged) return deadEnd();
        throw error;
      }
      if (!messages.length && checkIn <= 0) {
        const [extent, newest] = await this.stream.end(this.service.signal);
        if (!extent || !this.#leadsOn(place, extent, newest)) return LOOKING;
        if (extent.last > place.sequence) tail.reset();
        [end, checkedAt] = [extent.last, performance.now()];
      }
    }
  }

  async #mend(
    state: State & { name: "mending" },
    tail: Tail,
    snapshot: Incoming,
    changes: Incoming,
  ): Promise<State> {
    const { base, last: end } = state;
    let [place, boundary]: (Message | undefined)[] = [];
    const began = performance.now();
    while (!place || place.sequence < end.sequence) {
      this.behind = end.sequence - (place?.sequence ?? base.sequence - 1);
      const messages = await tail.take(STALL_MS);
      if (!messages.length && performance.now() - Math.max(began, tail.heardAt) >= STALL_MS) {
        const extent = await this.stream.extent(this.service.signal);
        if (!extent || extent.last < end.sequence || extent.first > end.sequence) return LOOKING;
        tail.reset();
      }
      for (const message of messages) {
        if (place?.sequence === end.sequence) break;
        const { type, sequence } = message;
        const fits = place
          ? continues(place, message)
          : sequence === base.sequence && type === "snapshot" && message.first;
        if (
          !fits ||
          message.history !== end.history ||
          (sequence === end.sequence && message.term !== end.term)
        ) {
          this.#deadEnds.base = idOf(end);
          return LOOKING;
        }
        if (type === "claim") changes.dropPartial();
        if (type === "changes") changes.add(message);
        if (type === "snapshot" && !snapshot.hasWhole) snapshot.add(message);
        place = message;
        if (!changes.hasPartial) boundary = message;
      }
    }
    tail.close();
    const standing = await this.local.mend(
      end.history,
      snapshot,
      changes,
      boundary ?? end,
      this.service.signal,
    );
    this.#deadEnds.standing = undefined;
    // The snapshot's own end may lie past `boundary`, but then it is not one that breaks.
    return standing.sequence === end.sequence
      ? LOOKING
      : { name: "following", standing, end: end.sequence };
  }

  /** A leader's last words let another take over at once. */
  #untilClaim(last: Message | undefined): number {
    if (!this.lead) return Infinity;
    const free = last?.type === "resign" ? 0 : this.#heard.at + this.lease;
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
    this.behind = 0;
    service.signal.addEventListener("abort", leader.resign);
    (async () => this.lead?.(leader.signal))().catch((error) => {
      const ended = leader.signal.aborted;
      if (!ended || !(error instanceof NotLeaderError || error?.name === "AbortError"))
        service.report(error);
      if (ended) return;
      this.#abstainsUntil = performance.now() + this.lease;
      leader.resign();
    });
    if (service.signal.aborted) leader.resign();
    await leader.run().finally(() => service.signal.removeEventListener("abort", leader.resign));
    return LOOKING;
  }

  #hear({ sequence, term }: Place, at = performance.now()): void {
    if (sequence !== this.#heard.sequence || term !== this.#heard.term)
      this.#heard = { sequence, term, at };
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

/** Names a message's snapshot, as far as its term goes. */
function idOf({ term, base }: Message): string {
  return `${term} ${base?.sequence}`;
}
