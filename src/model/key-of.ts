import { DefinitionError, ValidationError } from "../errors.js";
import { generateKey } from "./keys.js";
import { shapeOf } from "./model.js";
import type { Stored } from "./sql-text.js";
import type { KeyParts, Model, Row } from "./types.js";
import { encodeRow } from "./values.js";

/**
 * The primary key that a natural key generates, for referring to a row that is not stored yet.
 * A row that has a primary key already gives that.
 * @example keyOf(VM, { project: "shop", name: "web" })
 */
export function keyOf<M extends Model>(model: M, key: KeyParts<M> | Row<M> | Row<M, 0>): string {
  const shape = shapeOf(model);
  const { name, pk, keyParts } = shape;
  if (!keyParts.length) {
    throw new DefinitionError(
      `${name} generates no keys. That needs a text primary key, and fields tagged key.`,
      { model: name },
    );
  }
  const values = encodeRow(shape, key, "parts");
  const given = values[pk.index];
  if (given !== undefined) return given as string;
  const parts = keyParts.map((column): Stored => {
    const part = values[column.index] ?? column.initial;
    if (part !== undefined) return part;
    const needed = keyParts.map((it) => it.name).join(" and ");
    throw new ValidationError(
      `A key of ${name} needs ${needed}, and lacks ${column.name}.`,
      column.subject,
    );
  });
  return generateKey(parts);
}
