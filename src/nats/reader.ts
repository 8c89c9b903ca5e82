// Brings the file along the stream: message by message, or from a snapshot.
import { Diverged } from "./apply.js";
import { Incoming } from "./incoming.js";
import type { Local } from "./local.js";
import { type Base, continues, type Message, type Place } from "./message.js";
import { LOOKING, type State } from "./state.js";
import type { Extent, Stream } from "./stream.js";
import { Tail } from "./tail.js";
import type { Bell } from "./waits.js";

/** A consumer that has a backlog and is silent this long is made again. */
const STALL_MS = 1000;

/** A follower's progress along one unbroken run of messages. */
export interface Run {
  sequence: number;
  /** The sequence that was last committed to the file. */
  committed: number;
  readonly terms: Set<string>;
}

/** How long it is until the store may claim the lead, where the stream ends with `last`. */
type UntilClaim = (last: Message | undefined) => number;

export class Reader {
  run: Run | undefined;
  /** The messages that a follower has yet to apply. */
  behind = 0;
  /** The last place at which the stream was seen to end, and since when. */
  heard = { sequence: -1, term: "", at: performance.now() };
  /** A mend has given the file all that the stream had at this time. */
  mendedAsOf = -Infinity;
  /** The standing and the snapshot from which the stream was found not to lead on. */
  readonly #deadEnds: { standing?: Place; base?: string } = {};

  constructor(
    private readonly stream: Stream,
    private readonly local: Local,
    private readonly lease: number,
    private readonly progress: Bell,
    private readonly signal: AbortSignal,
  ) {}

  follow(state: State & { name: "following" }, untilClaim: UntilClaim): Promise<State> {
    return this.#reading(state.standing.sequence + 1, (tail, changes) =>
      this.#follow(state, tail, changes, untilClaim),
    );
  }

  mend(state: State & { name: "mending" }): Promise<State> {
    return this.#reading(state.base.sequence, (tail, ...parts) =>
      this.#mend(state, tail, ...parts),
    );
  }

  hear({ sequence, term }: Place, at = performance.now()): void {
    if (sequence !== this.heard.sequence || term !== this.heard.term)
      this.heard = { sequence, term, at };
  }

  leadsOn({ sequence, term }: Place, extent: Extent, last: Message | undefined): boolean {
    const dead = this.#deadEnds.standing;
    if (dead?.sequence === sequence && dead.term === term) return false;
    if (sequence === extent.last) return !last || last.term === term;
    return sequence < extent.last && sequence + 1 >= extent.first;
  }

  mayMendFrom(base: Base, extent: Extent, last: Message): boolean {
    return base.sequence >= extent.first && idOf(last) !== this.#deadEnds.base;
  }

  async #reading(
    from: number,
    read: (tail: Tail, a: Incoming, b: Incoming) => Promise<State>,
  ): Promise<State> {
    const { scratch } = this.local.store.pool;
    const tail = new Tail(this.stream, from, this.signal);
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
    untilClaim: UntilClaim,
  ): Promise<State> {
    let { standing, end, last } = state;
    // `boundary` is the last place that is not inside a parcel of changes.
    let [place, boundary]: [Place, Place] = [standing, standing];
    const run = { terms: new Set([place.term]) };
    const deadEnd = (): State => {
      this.#deadEnds.standing = standing;
      return LOOKING;
    };
    for (let checkedAt = performance.now(); ; ) {
      const level = place.sequence >= end;
      const claimIn = level ? untilClaim(last) : Infinity;
      if (claimIn <= 0) {
        const { sequence, term } = place;
        return {
          name: "claiming",
          footing: { history: standing.history, sequence, term, base: last?.base },
          standing,
        };
      }
      this.behind = Math.max(end - place.sequence, tail.pending);
      this.run = Object.assign(run, { sequence: place.sequence, committed: standing.sequence });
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
      if (messages.length) this.hear(place, tail.heardAt);
      end = Math.max(end, place.sequence + tail.pending);
      this.behind = end - this.run.sequence;
      try {
        if (changes.hasWhole || lasting)
          standing = await this.local.advance(standing, changes, boundary);
        else if (this.local.standing?.sequence !== standing.sequence) return LOOKING;
      } catch (error) {
        if (error instanceof Diverged) return deadEnd();
        throw error;
      }
      if (!messages.length && checkIn <= 0) {
        const [extent, newest] = await this.stream.end(this.signal);
        if (!extent || !this.leadsOn(place, extent, newest)) return LOOKING;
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
        const extent = await this.stream.extent(this.signal);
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
      this.signal,
    );
    this.#deadEnds.standing = undefined;
    [this.mendedAsOf, this.behind] = [state.askedAt, 0];
    // The snapshot's own end may lie past `boundary`, but then it is not one that breaks.
    return standing.sequence === end.sequence
      ? LOOKING
      : { name: "following", standing, end: end.sequence };
  }
}

/** Names a message's snapshot, as far as its term goes. */
function idOf({ term, base }: Message): string {
  return `${term} ${base?.sequence}`;
}
