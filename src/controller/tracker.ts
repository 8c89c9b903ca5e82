import { isRecord } from "../arguments.js";
import type { ChangeEvent, UpdatedEvent } from "../journal/types.js";
import { encodeValue } from "../model/column.js";
import { shapeOf } from "../model/model.js";
import type { AnyRow } from "../model/projection.js";
import type { Shape } from "../model/shape.js";
import type { Detail } from "../model/tag-types.js";
import { encodeKey } from "../model/values.js";
import type { Condition } from "../predicate/types.js";
import type { Store } from "../store/types.js";
import { type Consumer, Feeder } from "./feeder.js";
import type { Lane } from "./queue.js";
import type { Related } from "./relate.js";

export type Id = string | number | bigint;

export interface Interest {
  readonly shape: Shape;
  readonly predicate: Condition | undefined;
  readonly detail: Detail;
  readonly related: readonly Related[];
  readonly when: ((event: UpdatedEvent) => unknown) | undefined;
}

export interface Sink {
  add(key: Id, lane: Lane): void;
  report(error: unknown, key?: Id): void;
  failed(error: Error): void;
}

/** Turns the changes of a model, and of those related to it, into keys. */
export class Tracker {
  /** The keys that match, as far as is known. After a compaction, those that have gone are among them. */
  readonly known = new Set<Id>();
  /** The last values of rows that have gone, until a run has dealt with them. */
  readonly last = new Map<Id, AnyRow>();
  readonly #feeders: Feeder[] = [];

  constructor(
    private readonly db: Store,
    private readonly interest: Interest,
    private readonly sink: Sink,
  ) {
    const { shape, predicate, detail, related } = interest;
    try {
      this.#feeders.push(new Feeder(db, shape.model, { predicate, detail }, this.#own()));
      for (const it of related) {
        const options = { predicate: it.predicate, detail: it.detail };
        this.#feeders.push(new Feeder(db, it.model, options, this.#through(it)));
      }
    } catch (error) {
      this.end();
      throw error;
    }
  }

  async caughtUp(): Promise<void> {
    await Promise.all(this.#feeders.map((feeder) => feeder.caughtUp()));
  }

  end(): void {
    for (const feeder of this.#feeders) feeder.end();
  }

  /** The primary key for any key. A natural key has none while no row has it. */
  resolve(key: unknown): Id | undefined {
    const { shape } = this.interest;
    if (!isRecord(key)) return encodeValue(shape.pk, key) as Id;
    const { columns, params } = encodeKey(shape, key);
    if (columns[0] === shape.pk) return params[0] as Id;
    return this.db.get(shape.model, key)?.[shape.pk.name] as Id | undefined;
  }

  #own(): Consumer {
    const { sink, known, last } = this;
    return {
      change: (event) => {
        const key = event.model[this.interest.shape.pk.name] as Id;
        if (event.action === "deleted") {
          known.delete(key);
          last.set(key, event.model);
        } else if (event.action === "created") {
          known.add(key);
          last.delete(key);
        } else if (!this.#matters(event, key)) {
          return;
        }
        sink.add(key, event.id ? "fresh" : "backlog");
      },
      lost: () => {
        this.#addAll(known);
        known.clear();
      },
      failed: sink.failed,
    };
  }

  #matters(event: UpdatedEvent, key: Id): boolean {
    try {
      const { when } = this.interest;
      return !when || Boolean(when(event));
    } catch (error) {
      this.sink.report(error, key);
      return true;
    }
  }

  /** What a row mapped to is remembered, since a mapping that reads the store may not give it twice. */
  #through({ model, map }: Related): Consumer {
    const pk = shapeOf(model).pk.name;
    const mapped = new Map<unknown, readonly Id[]>();
    // The first snapshot queues nothing: every row is worked at the start anyway.
    let recovering = false;
    return {
      change: (event: ChangeEvent) => {
        const id = event.model[pk];
        const before = mapped.get(id) ?? [];
        // A natural key may have come to name a row, or another row, since it was last resolved.
        const left = event.action === "updated" ? this.#keysFor(map, event.model) : [];
        const keys = this.#keysFor(map, event.action === "updated" ? event.updated : event.model);
        if (event.action === "deleted" || !keys.length) mapped.delete(id);
        else mapped.set(id, keys);
        if (event.id) for (const key of [...before, ...left, ...keys]) this.sink.add(key, "fresh");
        else if (recovering) this.#addAll(keys);
      },
      lost: () => {
        recovering = true;
        // A run may have read a row that came and went in the changes that are lost.
        this.#addAll(this.known);
        for (const keys of mapped.values()) this.#addAll(keys);
        mapped.clear();
      },
      failed: this.sink.failed,
    };
  }

  #keysFor(map: Related["map"], row: AnyRow): Id[] {
    try {
      const given = map(row);
      const many = typeof given === "object" && given !== null && Symbol.iterator in given;
      const keys = many ? [...(given as Iterable<unknown>)] : [given];
      return keys.flatMap((key) =>
        key === null || key === undefined ? [] : (this.resolve(key) ?? []),
      );
    } catch (error) {
      this.sink.report(error);
      return [];
    }
  }

  #addAll(keys: Iterable<Id>): void {
    for (const key of keys) this.sink.add(key, "backlog");
  }
}
