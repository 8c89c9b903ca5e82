import { isRecord, show } from "../arguments.js";
import { about, ModelwatchError, type Subject, ValidationError } from "../errors.js";
import { type Column, decodeValue, encodeChecked, encodeValue } from "./column.js";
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

/**
 * Checks and copies what a user gave. Fields that the store keeps, or never stores, are left out.
 * A `key` is looked for as it is, and the `parts` of one are as they would be stored.
 */
export function encodeRow(shape: Shape, row: unknown, only?: "key" | "parts"): Values {
  const { name: model, pk } = shape;
  if (!isRecord(row)) {
    throw new ValidationError(`A ${model} row must be an object of fields, not ${show(row)}.`, {
      model,
    });
  }
  const encode = only === "key" ? encodeValue : encodeChecked;
  const values: Values = new Array(shape.columns.length);
  try {
    for (const name of Object.keys(row)) {
      const column = shape.byName.get(name);
      const value = row[name];
      if (!column) {
        if (!Object.hasOwn(shape.model.fields, name)) columnNamed(shape, name, ValidationError);
      } else if (value !== undefined && column.source === "user") {
        const empty = column === pk && value === "" && pk.type === "text";
        if (!empty && (!only || isKeyColumn(shape, column)))
          values[column.index] = encode(column, value);
      }
    }
  } catch (error) {
    throw about(error, { key: givenKey(shape, row) });
  }
  return values;
}

function givenKey({ pk, naturalKey }: Shape, row: Readonly<Record<string, unknown>>): unknown {
  if (row[pk.name] !== undefined && row[pk.name] !== "") return row[pk.name];
  const parts = naturalKey.map(({ name }) => [name, row[name]]);
  const whole = parts.length && parts.every(([, value]) => value !== undefined);
  return whole ? Object.fromEntries(parts) : undefined;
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
  const parts = [...new Set([...shape.naturalKey, ...shape.keyParts])];
  const lacking = parts.filter(({ index }) => values[index] === undefined).map(({ name }) => name);
  const which = lacking.length < parts.length ? ` This one lacks ${lacking.join(" and ")}.` : "";
  throw new ValidationError(
    `A key of ${shape.name} is missing. Give ${[...new Set(keys)].join(", or ")}.${which}`,
    { model: shape.name },
  );
}

export function encodeKey(shape: Shape, key: unknown): Lookup {
  if (isRecord(key)) return requireLookup(shape, encodeRow(shape, key, "key"));
  return { columns: [shape.pk], params: [encodeValue(shape.pk, key)] };
}

/** The row that a lookup is for, as an error carries it. */
export function subjectOf(shape: Shape, { columns, params }: Lookup): Subject {
  const parts = columns.map((column, at) => [column.name, decodeValue(column, params[at] ?? null)]);
  return {
    model: shape.name,
    key: columns[0] === shape.pk ? parts[0]?.[1] : Object.fromEntries(parts),
  };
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
  for (const column of shape.naturalKey) values[column.index] ??= column.initial;
  for (const column of shape.keyParts) values[column.index] ??= column.initial;
  return values;
}

/** Every value of a new row. Those that SQLite derives or assigns are null. */
export function completeRow(shape: Shape, values: Values): Stored[] {
  const row = shape.columns.map((column) => {
    const given = values[column.index];
    return given === undefined ? initial(shape, column, values) : given;
  });
  const { pk, keyParts } = shape;
  const given = row[pk.index];
  if (keyParts.length && (given === null || pk.tags.keyParts)) {
    const generated = generateKey(keyParts.map((column) => row[column.index] ?? null));
    if (given !== null && given !== generated) {
      const parts = keyParts.map((column) => column.name).join(" and ");
      throw new ValidationError(
        `${pk.at} is generated from ${parts}, so it cannot be ${show(given)}. Leave it out.`,
        { ...pk.subject, key: given },
      );
    }
    row[pk.index] = generated;
  }
  return row;
}

function initial(shape: Shape, column: Column, values: Values): Stored {
  if (column.initial !== undefined) return column.initial;
  if (column.source === "incremented") return 1;
  if (column.source === "now") return Date.now();
  if (column.nullable || column.source === "rowid") return null;
  if (column === shape.pk && (column.type !== "text" || shape.keyParts.length)) return null;
  const lookup = lookupOf(shape, values);
  const missing = column === shape.pk ? "missing or empty" : "missing";
  throw new ValidationError(
    `${column.at} is required but ${missing}. Give it a value.${whichRow(shape, values)}`,
    { ...(lookup && subjectOf(shape, lookup)), ...column.subject },
  );
}

const MOST_NAMING_FIELDS = 3;

/** Points to a row among many by what it was given: its keys, or else its first scalars. */
function whichRow(shape: Shape, values: Values): string {
  const given = shape.columns.filter((it) => !it.codec.document && values[it.index] !== undefined);
  const keys = given.filter((it) => isKeyColumn(shape, it));
  const columns = keys.length ? keys : given.slice(0, MOST_NAMING_FIELDS);
  const params = pick(columns, values);
  return params ? ` (The ${describeLookup(shape, { columns, params })}.)` : "";
}
