import { isRecord, show } from "../arguments.js";
import { ModelwatchError, ValidationError } from "../errors.js";
import { type Column, decodeValue, encodeValue } from "./column.js";
import { generateKey } from "./keys.js";
import { columnNamed, type Shape } from "./shape.js";
import type { Stored } from "./sql-text.js";

/** A row in stored form, by column index. What was not given is `undefined`. */
export type Values = (Stored | undefined)[];

/** The columns, of the primary or the natural key, and values that find one row. */
export interface Lookup {
  readonly columns: readonly Column[];
  readonly params: readonly Stored[];
}

/** Checks and copies what a user gave. Fields that the store keeps, or never stores, are left out. */
export function encodeRow(shape: Shape, row: unknown, keyOnly = false): Values {
  if (!isRecord(row)) {
    throw new ValidationError(`A ${shape.name} row must be an object of fields, not ${show(row)}.`);
  }
  const values: Values = new Array(shape.columns.length);
  for (const name of Object.keys(row)) {
    const column = shape.byName.get(name);
    const value = row[name];
    if (!column) {
      if (!Object.hasOwn(shape.model.fields, name)) columnNamed(shape, name, ValidationError);
    } else if (value !== undefined && column.source === "user") {
      if (!keyOnly || isKeyColumn(shape, column)) values[column.index] = encodeValue(column, value);
    }
  }
  if (values[shape.pk.index] === "") values[shape.pk.index] = undefined;
  return values;
}

/** As `encodeRow`, for a row of a bulk write, and saying which was at fault. */
export function encodeRowAt(shape: Shape, row: unknown, index: number): Values {
  try {
    return encodeRow(shape, row);
  } catch (error) {
    if (error instanceof ModelwatchError) error.message += ` (The row at index ${index}.)`;
    throw error;
  }
}

export function* encodeRows(shape: Shape, rows: Iterable<unknown>): Generator<Values> {
  let index = 0;
  for (const row of rows) yield encodeRowAt(shape, row, index++);
}

function isKeyColumn({ pk, naturalKey, keyParts }: Shape, column: Column): boolean {
  return column === pk || naturalKey.includes(column) || keyParts.includes(column);
}

function pick(columns: readonly Column[], values: Values): Stored[] | undefined {
  const picked = columns.map((column) => values[column.index]);
  return picked.length && !picked.includes(undefined) ? (picked as Stored[]) : undefined;
}

export function lookupOf(shape: Shape, values: Values): Lookup | undefined {
  const { pk, naturalKey, keyParts } = shape;
  const given = values[pk.index];
  if (given !== undefined) return { columns: [pk], params: [given] };
  const parts = pk.tags.keyParts && pick(keyParts, values);
  if (parts) return { columns: [pk], params: [generateKey(parts)] };
  const natural = pick(naturalKey, values);
  return natural && { columns: naturalKey, params: natural };
}

export function requireLookup(shape: Shape, values: Values): Lookup {
  const lookup = lookupOf(shape, values);
  if (lookup) return lookup;
  const keys = [[shape.pk], shape.naturalKey, shape.keyParts]
    .filter((columns) => columns.length)
    .map((columns) => columns.map((column) => column.name).join(" and "));
  throw new ValidationError(
    `A key of ${shape.name} is missing. Give ${[...new Set(keys)].join(", or ")}.`,
  );
}

export function encodeKey(shape: Shape, key: unknown): Lookup {
  if (isRecord(key)) return requireLookup(shape, encodeRow(shape, key, true));
  return { columns: [shape.pk], params: [encodeValue(shape.pk, key)] };
}

/** `VM with host 'h1' and name 'web'` */
export function describeLookup(shape: Shape, { columns, params }: Lookup): string {
  const pairs = columns.map(
    (column, index) => `${column.name} ${show(decodeValue(column, params[index] ?? null))}`,
  );
  return `${shape.name} with ${pairs.join(" and ")}`;
}

/**
 * Fills in the defaults of key fields, so that an upsert finds the row that an insert would make.
 * Beside a primary key, a field that is left out stays as it is stored.
 */
export function withKeyDefaults(shape: Shape, values: Values): Values {
  if (values[shape.pk.index] !== undefined) return values;
  for (const column of shape.naturalKey) values[column.index] ??= column.default;
  for (const column of shape.keyParts) values[column.index] ??= column.default;
  return values;
}

/** Every value of a new row. Those that SQLite derives or assigns are null. */
export function completeRow(shape: Shape, values: Values): Stored[] {
  const row = shape.columns.map((column) => {
    const given = values[column.index];
    return given === undefined ? initial(shape, column) : given;
  });
  const { pk, keyParts } = shape;
  const given = row[pk.index];
  if (keyParts.length && (given === null || pk.tags.keyParts)) {
    const generated = generateKey(keyParts.map((column) => row[column.index] ?? null));
    if (given !== null && given !== generated) {
      const parts = keyParts.map((column) => column.name).join(" and ");
      throw new ValidationError(
        `${pk.at} is generated from ${parts}, so it cannot be ${show(given)}. Leave it out.`,
      );
    }
    row[pk.index] = generated;
  }
  return row;
}

function initial(shape: Shape, column: Column): Stored {
  if (column.default !== undefined) return column.default;
  if (column.source === "incremented") return 1;
  if (column.source === "now") return Date.now();
  if (column.nullable || column.source === "rowid") return null;
  if (column === shape.pk && (column.type !== "text" || shape.keyParts.length)) return null;
  throw new ValidationError(
    `${column.at} is required but missing${column === shape.pk ? " or empty" : ""}. ` +
      `Give it ${column.codec.expected}.`,
  );
}
