// Turns the rows of a raw query, in which every integer is a bigint, into what the caller asked for.

import { isUint8Array } from "node:util/types";
import { isPlain, show } from "../../arguments.js";
import { QueryError } from "../../errors.js";
import { codecs } from "../../model/codecs.js";
import { Field } from "../../model/field.js";
import { isModel } from "../../model/model.js";
import type { AnyRow } from "../../model/projection.js";
import type { Stored } from "../../model/sql-text.js";
import type { FieldType } from "../../model/types.js";
import type { ResultColumn, Session } from "../../pool/session.js";
import type { Table, Tables } from "../../schema/table.js";

/** Given a result's columns, makes the decoder of its rows. */
export type Decoding = (
  columns: readonly ResultColumn[],
  session: Session,
) => (row: Stored[]) => unknown;

/** A field of the result, and the index of the column that fills it. */
interface Slot {
  readonly name: string;
  readonly type: FieldType;
  readonly nullable: boolean;
  readonly index: number;
}

function plain(value: Stored): Stored {
  if (isUint8Array(value)) return new Uint8Array(value);
  return typeof value === "bigint" && Number.isSafeInteger(Number(value)) ? Number(value) : value;
}

export const firstColumn: Decoding = () => (row) => plain(row[0] ?? null);

export const plainRows: Decoding = (columns) => {
  const names = columns.map(({ name }) => name);
  const twice = names.find((name, index) => names.indexOf(name) < index);
  if (twice !== undefined) {
    throw new QueryError(
      `Two columns are named ${show(twice)}. Give one an alias, or nest them with .as({ a: A, b: B }).`,
    );
  }
  return (row) => Object.fromEntries(names.map((name, index) => [name, plain(row[index] ?? null)]));
};

export function decodingAs(tables: Tables, shape: unknown): Decoding {
  if (isModel(shape)) return asModel(tables.of(shape));
  const entries = isPlain(shape) ? Object.entries(shape) : [];
  if (!entries.length || !entries.every(([, part]) => isModel(part) || part instanceof Field)) {
    throw new QueryError(
      `as takes a model, or an object of fields and models, not ${show(shape)}.`,
    );
  }
  return asParts(
    entries.map(([key, part]) => [key, part instanceof Field ? part : tables.of(part)]),
  );
}

/** Fills a model's field from a column, unless it has no such field or that is filled already. */
function claim(table: Table, slots: Slot[], name: string | null, index: number): boolean {
  const column = name === null ? undefined : table.shape.byName.get(name);
  if (!column || slots.some((slot) => slot.name === name)) return false;
  slots.push({ name: column.name, type: column.type, nullable: column.nullable, index });
  return true;
}

function misfit({ name }: ResultColumn, what: string): QueryError {
  return new QueryError(
    `The column ${show(name)} fits nothing in ${what}, or comes twice. Alias it, or leave it out.`,
  );
}

function asModel(table: Table): Decoding {
  return (columns, session) => {
    table.checkCurrent(session);
    const slots: Slot[] = [];
    columns.forEach((column, index) => {
      if (!claim(table, slots, column.name, index)) throw misfit(column, table.shape.name);
    });
    return (row) => fill(slots, row);
  };
}

function asParts(entries: readonly [key: string, part: Field | Table][]): Decoding {
  return (columns, session) => {
    const parts = entries.map(([key, part]) => ({ key, part, slots: [] as Slot[] }));
    const fields = parts.filter(({ part }) => part instanceof Field);
    const models = parts.flatMap(({ part, ...rest }) =>
      part instanceof Field ? [] : { part, ...rest },
    );
    for (const { part } of models) part.checkCurrent(session);

    columns.forEach((column, index) => {
      const { name, table, column: origin } = column;
      const field = fields.find(({ key, slots }) => key === name && !slots.length);
      if (field?.part instanceof Field) {
        field.slots.push({
          name,
          type: field.part.type,
          nullable: field.part.spec.nullable,
          index,
        });
        return;
      }
      // An alias such as "vm.name" says where a column goes. Otherwise its table does, in order.
      const placed =
        models.some(
          ({ key, part, slots }) =>
            name.startsWith(`${key}.`) && claim(part, slots, name.slice(key.length + 1), index),
        ) ||
        models.some(
          ({ part, slots }) => table === part.shape.name && claim(part, slots, origin, index),
        );
      if (!placed) throw misfit(column, `{ ${parts.map(({ key }) => key).join(", ")} }`);
    });

    const empty = parts.find(({ slots }) => !slots.length);
    if (empty)
      throw new QueryError(
        `No column fills ${show(empty.key)}. Select one, or leave it out of as.`,
      );
    return (row) =>
      Object.fromEntries(
        parts.map(({ key, part, slots }) => {
          if (part instanceof Field) return [key, fill(slots, row)[key]];
          // An outer join that found no row gives nulls in all of its columns.
          return [key, slots.every(({ index }) => row[index] === null) ? null : fill(slots, row)];
        }),
      );
  };
}

function fill(slots: readonly Slot[], row: readonly Stored[]): AnyRow {
  return Object.fromEntries(
    slots.map((slot) => [slot.name, decode(slot, row[slot.index] ?? null)]),
  );
}

function decode({ name, type, nullable }: Slot, stored: Stored): unknown {
  const value = stored === null ? (nullable ? null : undefined) : convert(type, stored);
  if (value !== undefined) return value;
  const remedy =
    stored === null ? "Make the field .nullable()." : "Cast it, or use another field type.";
  throw new QueryError(
    `The column ${show(name)} holds ${show(plain(stored))}, not ${codecs[type].expected}. ${remedy}`,
  );
}

/** `undefined` where the stored value is not one of the type. */
function convert(type: FieldType, stored: NonNullable<Stored>): unknown {
  const value = type === "real" && typeof stored === "bigint" ? Number(stored) : plain(stored);
  if (type === "int64") return typeof stored === "bigint" ? stored : undefined;
  if (type === "bool") return value === 0 || value === 1 ? value === 1 : undefined;
  if (type === "date") return Number.isInteger(value) ? new Date(value as number) : undefined;
  if (type === "json" || type === "labels") return parse(value);
  if (type === "text") return typeof value === "string" ? value : undefined;
  if (type === "bytes") return isUint8Array(value) ? value : undefined;
  return (type === "int" ? Number.isSafeInteger : Number.isFinite)(value) ? value : undefined;
}

function parse(text: Stored): unknown {
  try {
    return typeof text === "string" ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}
