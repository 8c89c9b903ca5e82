import { isUint8Array } from "node:util/types";
import type { Column } from "../model/column.js";
import { freezeJson } from "../model/json.js";
import type { AnyRow, Image, Projection } from "../model/projection.js";
import type { Shape } from "../model/shape.js";
import type { Matcher } from "../predicate/matcher.js";
import type { ChangeEvent } from "./types.js";

export const NO_LABELS: readonly string[] = Object.freeze([]);

/** Makes the events of one model. They are frozen through, so that watches can share them. */
export class EventMaker {
  readonly kind: string;
  readonly #image: Image;
  readonly #projection: Projection;
  readonly #documents: readonly string[];
  /** Dates and byte arrays cannot be frozen. */
  readonly #unfreezable: readonly Column[];

  constructor({ name, columns }: Shape, image: Image, projection: Projection) {
    this.#projection = projection;
    this.kind = name;
    this.#image = image;
    this.#documents = columns.filter((it) => it.codec.document).map((it) => it.name);
    this.#unfreezable = columns.filter(({ type }) => type === "date" || type === "bytes");
  }

  /** How many cells a row takes in the journal. */
  get width(): number {
    return this.#image.width;
  }

  get shareable(): boolean {
    return this.#unfreezable.length === 0;
  }

  fromSnapshot(stored: readonly unknown[]): ChangeEvent {
    const model = this.#frozen(this.#projection.build(stored, 0));
    return Object.freeze({ id: 0, kind: this.kind, action: "created", model, labels: NO_LABELS });
  }

  /** `cells` holds the row from `at` on, and after it, for an update, the row before. */
  fromJournal(
    id: number,
    action: ChangeEvent["action"],
    labels: readonly string[],
    cells: unknown[],
    at: number,
  ): ChangeEvent {
    const { kind } = this;
    const { build, width, firstDocument } = this.#image;
    const row = this.#frozen(build(cells, at));
    if (action !== "updated") return Object.freeze({ id, kind, action, model: row, labels });

    for (let slot = at + firstDocument; slot < at + width; slot++) {
      const changed = cells[slot + width] as unknown[];
      cells[slot + width] = changed.length ? changed[0] : cells[slot];
    }
    const model = this.#frozen(build(cells, at + width));
    return Object.freeze({ id, kind, action, model, updated: row, labels });
  }

  /** An event whose dates and bytes belong to one watch. */
  copy(event: ChangeEvent): ChangeEvent {
    const model = this.#copyRow(event.model);
    if (event.action !== "updated") return Object.freeze({ ...event, model });
    return Object.freeze({ ...event, model, updated: this.#copyRow(event.updated) });
  }

  #copyRow(row: AnyRow): AnyRow {
    const copy = { ...row };
    for (const { name } of this.#unfreezable) {
      const value = row[name] as Date | Uint8Array | null;
      if (value) copy[name] = isUint8Array(value) ? value.slice() : new Date(value);
    }
    return Object.freeze(copy);
  }

  #frozen(row: AnyRow): AnyRow {
    for (const name of this.#documents) if (!Object.isFrozen(row[name])) freezeJson(row[name]);
    return Object.freeze(row);
  }
}

/** A change as it looks to a watch that sees only the rows that match. */
export function through(matches: Matcher, event: ChangeEvent): ChangeEvent | undefined {
  const before = matches(event.model);
  if (event.action !== "updated") return before ? event : undefined;
  if (before === matches(event.updated)) return before ? event : undefined;
  const { id, kind, labels } = event;
  return Object.freeze(
    before
      ? { id, kind, action: "deleted", model: event.model, labels }
      : { id, kind, action: "created", model: event.updated, labels },
  );
}
