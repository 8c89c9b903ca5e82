import { refusingAs } from "../arguments.js";
import { about, DefinitionError, ValidationError } from "../errors.js";
import { type Codec, codecs, encode } from "./codecs.js";
import type { Field } from "./field.js";
import type { Rule } from "./rules.js";
import { fold, quote, type Stored } from "./sql-text.js";
import type { Tags } from "./tags.js";
import type { FieldType } from "./types.js";

/** A stored field in its model. */
export interface Column {
  readonly name: string;
  /** `VM.cpu`, for messages. */
  readonly at: string;
  /** For errors. */
  readonly subject: { readonly model: string; readonly field: string };
  /** The column in SQL. */
  readonly sql: string;
  /** Its place among the model's columns. */
  readonly index: number;
  readonly type: FieldType;
  readonly codec: Codec;
  readonly tags: Tags;
  readonly nullable: boolean;
  readonly default: Stored | undefined;
  /** The default as the rules leave it, which is what an insert stores. */
  readonly initial: Stored | undefined;
  readonly rules: readonly Rule[];
  readonly expression: string | undefined;
  readonly was: readonly string[];
  readonly detail: number;
  /** Who gives the value: the user, or the store in one of four ways. */
  readonly source: "user" | "incremented" | "now" | "computed" | "rowid";
}

export function toColumn(
  model: string,
  name: string,
  index: number,
  field: Field,
  defaultDetail: number,
): Column {
  const { tags, nullable, expression, was, rules } = field.spec;
  const at = `${model}.${name}`;
  const subject = { model, field: name };
  const source = sourceOf(field);
  const isKey = tags.flags.has("pk") || tags.flags.has("key");
  const refuse = (problem: string): never => {
    throw new DefinitionError(`${at} ${problem}`, subject);
  };

  if (source === "rowid" && (field.type !== "int" || !["rowid", "oid"].includes(fold(name)))) {
    refuse('is virtual, so it needs .as("SQL"), unless it is rowid: int("virtual").');
  }
  if (source === "rowid" && tags.groups.length) refuse("is the table's own index. Drop the tag.");
  if (nullable && (isKey || field.type === "labels" || !["user", "computed"].includes(source))) {
    refuse("always has a value. Remove .nullable().");
  }
  if (field.spec.default !== undefined && (source !== "user" || tags.flags.has("pk"))) {
    refuse("cannot have a default. Remove .default().");
  }
  if (tags.reference && source !== "user") refuse("is kept by the store. Remove its fk tag.");

  const fallback = field.spec.default ?? (field.type === "labels" ? "{}" : undefined);
  const column: Column = {
    name,
    at,
    subject,
    sql: source === "rowid" ? "_rowid_" : quote(name),
    index,
    type: field.type,
    codec: codecs[field.type],
    tags,
    nullable,
    default: fallback,
    initial: fallback,
    rules,
    expression,
    was,
    detail: isKey ? 0 : (tags.detail ?? defaultDetail),
    source,
  };
  if (!rules.length || field.spec.default === undefined) return column;
  const check = (): Stored =>
    encodeChecked(
      { ...column, at: `The default of ${at}` },
      decodeValue(column, field.spec.default ?? null),
    );
  return { ...column, initial: refusingAs(DefinitionError, check) };
}

function sourceOf({ spec }: Field): Column["source"] {
  if (spec.tags.flags.has("virtual")) return spec.expression ? "computed" : "rowid";
  if (spec.tags.flags.has("incremented")) return "incremented";
  return spec.tags.flags.has("now") ? "now" : "user";
}

/** Whether the table holds the column's values, and does not derive them. */
export function isWritten(column: Column): boolean {
  return column.source !== "computed" && column.source !== "rowid";
}

export function encodeValue(column: Column, value: unknown): Stored {
  try {
    if (value !== null) return encode(column.codec, value, column.at);
    if (column.nullable) return null;
    throw new ValidationError(
      `${column.at} must be ${column.codec.expected}, not null. Only .nullable() fields take null.`,
    );
  } catch (error) {
    throw about(error, column.subject);
  }
}

/** For a value that is to be stored. One that is only looked for may be from before the rules. */
export function encodeChecked(column: Column, given: unknown): Stored {
  let value = given;
  try {
    for (const rule of column.rules) {
      if (value !== null || !column.nullable) value = rule(value, column.at);
    }
  } catch (error) {
    throw about(error, column.subject);
  }
  return encodeValue(column, value);
}

export function decodeValue(column: Column, stored: Stored): unknown {
  const { decode } = column.codec;
  return decode && stored !== null ? decode(stored as never) : stored;
}

export function columnList(columns: readonly Column[]): string {
  return columns.map((column) => column.sql).join(", ");
}
