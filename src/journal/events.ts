import { isUint8Array } from "node:util/types";
import type { Column } from "../model/column.js";
import { freezeJson } from "../model/json.js";
import { type AnyRow, type Builder, image, type Place, project } from "../model/projection.js";
import type { Shape } from "../model/shape.js";
import type { Matcher } from "../predicate/matcher.js";
import { type Apart, valueBefore } from "./apart.js";
import type { Maker } from "./batch.js";
import { actionOf, FIRST_CODE, mayBeApart } from "./entry.js";
import type { ChangeEvent } from "./types.js";

export const NO_LABELS: readonly string[] = Object.freeze([]);

/** A field whose value an entry may hold apart, with the query that finds it. */
interface Loose extends Place {
  readonly sql: string;
}

/** Makes events with some fields of one model. They are frozen through, so watches can share them. */
export class EventMaker implements Maker<ChangeEvent> {
  readonly kind: string;
  readonly key: string;
  readonly width: number;
  /** Dates and byte arrays cannot be frozen, so each watch needs its own. */
  readonly shareable: boolean;
  readonly #fromStored: Builder;
  readonly #fromCells: Builder;
  readonly #documents: readonly string[];
  readonly #loose: readonly Loose[];
  readonly #keyAt: (cells: unknown[], at: number) => unknown;

  /** `source` is what reads select the model's rows from. */
  constructor(
    shape: Shape,
    source: string,
    private readonly columns: readonly Column[],
  ) {
    const entry = image(shape.columns);
    this.kind = shape.name;
    this.key = [shape.name, ...columns.map(({ name }) => name)].join();
    this.width = entry.width;
    this.shareable = !columns.some(({ type }) => type === "date" || type === "bytes");
    this.#fromStored = project(columns).build;
    this.#fromCells = entry.builder(columns);
    this.#documents = columns.filter((it) => it.codec.document).map((it) => it.name);
    this.#loose = columns
      .filter((column) => mayBeApart(shape, column))
      .map((column) => ({ ...entry.place(column), sql: valueBefore(shape, source, column) }));
    const keyOnly = entry.builder([shape.pk]);
    this.#keyAt = (cells, at) => keyOnly(cells, at)[shape.pk.name];
  }

  fromSnapshot(stored: readonly unknown[]): ChangeEvent {
    const model = Object.freeze(this.#fromStored(stored, 0));
    for (const name of this.#documents) freezeJson(model[name]);
    return Object.freeze({ id: 0, kind: this.kind, action: "created", model, labels: NO_LABELS });
  }

  fromJournal(
    id: number,
    code: number,
    labels: readonly string[],
    cells: unknown[],
    at: number,
    apart: Apart,
  ): ChangeEvent {
    const { kind } = this;
    const action = actionOf(code) as ChangeEvent["action"];
    // Format 1 has this row's documents bare.
    for (const { slot, member } of code < FIRST_CODE ? this.#loose : []) {
      if (member === undefined) cells[at + slot] = [cells[at + slot]];
    }
    const row = this.#row(cells, at, action === "deleted" ? id : id + 1, apart);
    if (action !== "updated") return Object.freeze({ id, kind, action, model: row, labels });
    const model = this.#row(cells, at + this.width, id, apart);
    return Object.freeze({ id, kind, action, model, updated: row, labels });
  }

  /** The event with these fields alone, and with dates and bytes that belong to one watch. */
  copy(event: ChangeEvent): ChangeEvent {
    const model = this.#copyRow(event.model);
    if (event.action !== "updated") return Object.freeze({ ...event, model });
    return Object.freeze({ ...event, model, updated: this.#copyRow(event.updated) });
  }

  /** The row as it was just before the entry `before`. It leaves the values in `cells`. */
  #row(cells: unknown[], at: number, before: number, apart: Apart): AnyRow {
    for (const { slot, member, sql } of this.#loose) {
      const cell = cells[at + slot] as unknown[] | 0;
      if (cell === 0) {
        cells[at + slot] = apart.fetch(sql, true, this.#keyAt(cells, at), before);
      } else if (member === undefined) {
        cells[at + slot] = cell.length ? freezeJson(cell[0]) : cells[at + slot - this.width];
      } else if (cell[member] === 0) {
        cell[member] = apart.fetch(sql, false, this.#keyAt(cells, at), before);
      }
    }
    return Object.freeze(this.#fromCells(cells, at));
  }

  #copyRow(row: AnyRow): AnyRow {
    const copy: AnyRow = {};
    for (const { name, type } of this.columns) {
      const value = row[name];
      if (type === "date" && value) copy[name] = new Date(value as Date);
      else copy[name] = type === "bytes" && isUint8Array(value) ? value.slice() : value;
    }
    return Object.freeze(copy);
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
