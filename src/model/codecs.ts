import { isDate, isUint8Array } from "node:util/types";
import { isPlain, show } from "../arguments.js";
import { LimitError, ValidationError } from "../errors.js";
import { encodeJson } from "./json.js";
import { limits } from "./limits.js";
import { hex, type Stored } from "./sql-text.js";
import type { FieldType } from "./types.js";

export type Decode = (value: never) => unknown;

/**
 * How one field type moves between its three forms: the user's value, the stored value, and a
 * cell, which is the stored value as JSON carries it. No member is given a null.
 */
export interface Codec {
  readonly sqlType: "TEXT" | "INTEGER" | "REAL" | "BLOB";
  /** What a value must be, to finish the sentence "VM.cpu must be …". */
  readonly expected: string;
  /** Value to stored value; `undefined` where the value is not of the type. */
  encode(value: unknown, at: string): Stored | undefined;
  /** Stored value to value, where they differ. */
  readonly decode?: Decode;
  /** SQL that makes a cell of a column, where `json_array` would not be exact. */
  readonly cell?: (column: string) => string;
  /** Cell to value, where they differ. */
  readonly decodeCell?: Decode;
  /** SQL that holds raw writes to the same values as `encode`. */
  readonly check?: (column: string) => string;
  /** The stored value is JSON text, which has no order and serves as its own cell. */
  readonly document?: true;
}

const MAX_DATE = 8.64e15;

function sized<T extends string | Uint8Array>(value: T, at: string): T {
  // A UTF-16 unit takes three bytes at most, so nearly every value is passed without measuring.
  if (value.length * 3 > limits.valueBytes && Buffer.byteLength(value) > limits.valueBytes) {
    throw new LimitError(
      `${at} takes ${Buffer.byteLength(value)} bytes, over the limit of ${limits.valueBytes}. ` +
        "Split it over several rows, or keep it in a file.",
    );
  }
  return value;
}

function isLabelText(value: unknown): boolean {
  return typeof value === "string" && value.isWellFormed() && !value.includes("\0");
}

export function checkLabels(labels: Readonly<Record<string, unknown>>, at: string): void {
  for (const name in labels) {
    if (isLabelText(name) && isLabelText(labels[name])) continue;
    throw new ValidationError(
      `${at} has the label ${show(name)}: ${show(labels[name])}. ` +
        "Names and values must be strings without NUL or a lone surrogate.",
    );
  }
}

function encodeLabels(value: unknown, at: string): string | undefined {
  if (!isPlain(value)) return;
  checkLabels(value, at);
  return sized(JSON.stringify(value), at);
}

/** `json_valid` reads no further than a NUL. */
const isJson = (column: string): string =>
  `json_valid(${column}) AND NOT instr(${column}, char(0))`;

const toDate = (time: number): Date => new Date(time);

export const codecs: Readonly<Record<FieldType, Codec>> = {
  text: {
    sqlType: "TEXT",
    expected: "a string without lone surrogates",
    encode: (value, at) =>
      typeof value === "string" && value.isWellFormed() ? sized(value, at) : undefined,
  },
  int: {
    sqlType: "INTEGER",
    expected: "a safe integer",
    // Adding zero turns -0 into the 0 that SQLite would store.
    encode: (value) => (Number.isSafeInteger(value) ? (value as number) + 0 : undefined),
    check: (column) =>
      `${column} BETWEEN ${Number.MIN_SAFE_INTEGER} AND ${Number.MAX_SAFE_INTEGER}`,
  },
  int64: {
    sqlType: "INTEGER",
    expected: "a bigint that fits 64 signed bits",
    encode: (value) =>
      typeof value === "bigint" && BigInt.asIntN(64, value) === value ? value : undefined,
    decode: BigInt,
    cell: (column) => `CAST(${column} AS TEXT)`,
    decodeCell: BigInt,
  },
  real: {
    sqlType: "REAL",
    expected: "a finite number",
    encode: (value) => (Number.isFinite(value) ? (value as number) + 0 : undefined),
    // SQLite 3.40 rounds reals in JSON, and at 17 digits misprints some with large exponents.
    cell: (column) => `iif(${column} IS NULL, NULL, printf('%!.18g', ${column}))`,
    decodeCell: Number,
    check: (column) => `abs(${column}) < 9e999`,
  },
  bool: {
    sqlType: "INTEGER",
    expected: "a boolean",
    encode: (value) => (typeof value === "boolean" ? Number(value) : undefined),
    decode: Boolean,
    decodeCell: Boolean,
    check: (column) => `${column} BETWEEN 0 AND 1`,
  },
  date: {
    sqlType: "INTEGER",
    expected: "a valid Date",
    encode: (value) =>
      isDate(value) && !Number.isNaN(value.getTime()) ? value.getTime() : undefined,
    decode: toDate,
    decodeCell: toDate,
    check: (column) => `${column} BETWEEN ${-MAX_DATE} AND ${MAX_DATE}`,
  },
  bytes: {
    sqlType: "BLOB",
    expected: "a Uint8Array",
    encode: (value, at) => (isUint8Array(value) ? new Uint8Array(sized(value, at)) : undefined),
    decode: (bytes: Uint8Array) => new Uint8Array(bytes),
    cell: (column) => `iif(${column} IS NULL, NULL, hex(${column}))`,
    decodeCell: (digits: string) => new Uint8Array(Buffer.from(digits, "hex")),
  },
  json: {
    sqlType: "TEXT",
    expected: "a JSON value",
    encode: (value, at) => sized(encodeJson(value, at), at),
    decode: JSON.parse,
    check: (column) => `${column} IS NULL OR ${isJson(column)} AND ${column} <> 'null'`,
    document: true,
  },
  labels: {
    sqlType: "TEXT",
    expected: "a plain object of strings",
    encode: encodeLabels,
    decode: JSON.parse,
    check: (column) => `${isJson(column)} AND json_type(${column}) = 'object'`,
    document: true,
  },
};

/** Encodes a value that is not null, or refuses it in the name of the field `at`. */
export function encode(codec: Codec, value: unknown, at: string): Stored {
  const stored = value === null ? undefined : codec.encode(value, at);
  if (stored !== undefined) return stored;
  throw new ValidationError(`${at} must be ${codec.expected}, not ${show(value)}.`);
}

/** The cell of a stored value, for the places where JavaScript writes one. */
export function toCell(codec: Codec, stored: Stored): unknown {
  if (isUint8Array(stored)) return hex(stored);
  if (typeof stored === "bigint") return String(stored);
  return codec.document ? JSON.parse(stored as string) : stored;
}

export function fromCell(codec: Codec, cell: unknown): unknown {
  return codec.decodeCell && cell !== null ? codec.decodeCell(cell as never) : cell;
}
