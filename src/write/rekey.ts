// A row that is found by its primary key, and given with another natural key.
import { ValidationError } from "../errors.js";
import type { Column } from "../model/column.js";
import { generateKey } from "../model/keys.js";
import type { Stored } from "../model/sql-text.js";
import { describeLookup, type Values } from "../model/values.js";
import type { Table } from "../schema/table.js";

const warned = new WeakSet<Table>();

/** Key parts are scalars, and a stored `int64` is read as text. */
export function hasNewKey({ shape }: Table, stored: readonly Stored[], values: Values): boolean {
  return shape.movable.some((column) => differs(column, stored, values));
}

function differs({ index }: Column, stored: readonly Stored[], values: Values): boolean {
  const value = values[index];
  return value !== undefined && value !== stored[index] && String(value) !== String(stored[index]);
}

/** A generated primary key would go on naming the old values, and block a row that has them later. */
export function checkMovable({ shape }: Table, stored: readonly Stored[], values: Values): void {
  const { pk, keyParts } = shape;
  const params = keyParts.map(({ index }) => stored[index] ?? null);
  const moved = keyParts.some((it) => shape.movable.includes(it) && differs(it, stored, values));
  if (!moved || generateKey(params) !== stored[pk.index]) return;
  throw new ValidationError(
    `The ${describeLookup(shape, { columns: keyParts, params })} cannot take another key, since its ` +
      `${pk.name} was generated from those values. Leave ${pk.name} out to make a new row.`,
    { model: shape.name, key: stored[pk.index] },
  );
}

export function warnOfNewKey(table: Table): void {
  if (warned.has(table)) return;
  warned.add(table);
  const names = table.shape.movable.map(({ at }) => at).join(", ");
  process.emitWarning(
    `An update left the key (${names}) as it was. To change a row's key, upsert it with its primary key.`,
    "ModelwatchWarning",
  );
}
