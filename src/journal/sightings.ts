/** Sightings are merged to this share of `minAge`, which is how much longer an entry may stay. */
const GRAIN = 1 / 32;

/**
 * When a store first saw each position committed, by a clock that cannot be set. An entry's own time
 * is that of its statement, which may be long before its commit.
 */
export class Sightings {
  readonly #recent: { position: number; latest: number; readonly earliest: number }[] = [];
  /** What was there at the first sighting has only its own time to go by. */
  #inherited = 0;
  #newest = 0;
  #aged = 0;

  constructor(private readonly minAge: number) {}

  note(position: number): void {
    if (position === this.#newest) return;
    if (position < this.#newest || !this.#newest) {
      this.#recent.length = this.#aged = 0;
      this.#inherited = position;
    }
    this.#newest = position;
    const now = performance.now();
    const last = this.#recent.at(-1);
    if (last && now - last.earliest < this.minAge * GRAIN) {
      last.position = position;
      last.latest = now;
    } else {
      this.#recent.push({ position, latest: now, earliest: now });
      this.#expire(now);
    }
  }

  /** Tells whether an entry was committed `minAge` ago or earlier. */
  ageTest(): (id: number, at: number) => boolean {
    if (!this.minAge) return () => true;
    this.#expire(performance.now());
    const before = Date.now() - this.minAge;
    return (id, at) => id <= this.#aged || (id <= this.#inherited && at <= before);
  }

  #expire(now: number): void {
    for (let oldest = this.#recent[0]; oldest; oldest = this.#recent[0]) {
      if (now - oldest.latest < this.minAge) return;
      this.#aged = oldest.position;
      this.#recent.shift();
    }
  }
}
