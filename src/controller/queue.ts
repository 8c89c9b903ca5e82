/** Why a key waits: it has changed, it was there at the start, or its delay is over. */
export type Lane = "fresh" | "backlog" | "timed";

/** Fresh keys go first, but no more than this many in a row while others wait. */
const FRESH_IN_A_ROW = 3;

/** A set that gives up its oldest member in constant time, which a new iterator would not. */
class Line<K> {
  readonly keys = new Set<K>();
  #oldest = this.keys.values();

  shift(): K {
    const key = this.#oldest.next().value as K;
    this.keys.delete(key);
    if (!this.keys.size) this.#oldest = this.keys.values();
    return key;
  }
}

/** Keys that are due a run. It knows nothing of time or of the store. */
export class Queue<K> {
  /** A key is in one lane at most, and in none while it runs. */
  readonly #lanes = { fresh: new Line<K>(), backlog: new Line<K>(), timed: new Line<K>() };
  /** Each running key, with the lane that it joins afterwards where it was added meanwhile. */
  readonly #running = new Map<K, Lane | undefined>();
  #freshInARow = 0;
  #lastOther: Lane = "timed";

  get running(): number {
    return this.#running.size;
  }

  get waiting(): number {
    const again = [...this.#running.values()].filter(Boolean).length;
    return Object.values(this.#lanes).reduce((sum, { keys }) => sum + keys.size, again);
  }

  *waitingKeys(): Generator<K> {
    for (const { keys } of Object.values(this.#lanes)) yield* keys;
    for (const [key, lane] of this.#running) if (lane) yield key;
  }

  /** A key that waits already keeps its place, unless this is its first change. */
  add(key: K, lane: Lane): void {
    const { fresh, backlog, timed } = this.#lanes;
    if (this.#running.has(key)) {
      this.#running.set(key, lane === "fresh" ? lane : (this.#running.get(key) ?? lane));
    } else if (lane === "fresh") {
      backlog.keys.delete(key);
      timed.keys.delete(key);
      fresh.keys.add(key);
    } else if (!fresh.keys.has(key) && !backlog.keys.has(key) && !timed.keys.has(key)) {
      this.#lanes[lane].keys.add(key);
    }
  }

  /** The next key, which counts as running until `done`. */
  take(): K | undefined {
    const lane = this.#nextLane();
    if (!lane) return undefined;
    const key = this.#lanes[lane].shift();
    this.#running.set(key, undefined);
    return key;
  }

  done(key: K): void {
    const lane = this.#running.get(key);
    this.#running.delete(key);
    if (lane) this.add(key, lane);
  }

  forgetWaiting(): void {
    for (const { keys } of Object.values(this.#lanes)) keys.clear();
    for (const key of this.#running.keys()) this.#running.set(key, undefined);
  }

  #nextLane(): Lane | undefined {
    const has = (lane: Lane): boolean => this.#lanes[lane].keys.size > 0;
    const turn = this.#lastOther === "timed" ? "backlog" : "timed";
    const other = has(turn) ? turn : has(this.#lastOther) ? this.#lastOther : undefined;
    if (has("fresh") && (!other || this.#freshInARow < FRESH_IN_A_ROW)) {
      this.#freshInARow = other ? this.#freshInARow + 1 : 0;
      return "fresh";
    }
    this.#freshInARow = 0;
    this.#lastOther = other ?? this.#lastOther;
    return other;
  }
}
