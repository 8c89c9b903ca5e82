import { once } from "node:events";
import { stringify } from "csv-stringify/sync";
import type { Column } from "../store/inspect.js";
import { width as exactWidth, terminalWidth } from "./width.js";

export const FORMAT_NAMES = ["table", "json", "jsonl", "csv", "yaml", "name"] as const;
export type Format = (typeof FORMAT_NAMES)[number];

export type Row = Record<string, unknown>;

export function pick(row: Row, columns: readonly Column[]): Row {
  return Object.fromEntries(columns.map(({ name }) => [name, row[name]]));
}

/** Control characters, and those that reorder or break a line. */
const CONTROLS = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** The escapes are JSON's, so JSON text keeps its meaning. */
export function escapeControls(text: string): string {
  return text.replace(CONTROLS, (it) => {
    const short = { "\n": "\\n", "\r": "\\r", "\t": "\\t" }[it];
    return short ?? `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

/** Writes lines as fast as the reader takes them. */
export async function print(lines: Iterable<string>): Promise<void> {
  let pending = "";
  const flush = async (): Promise<void> => {
    if (!process.stdout.write(pending)) await once(process.stdout, "drain");
    pending = "";
  };
  for (const line of lines) {
    pending += `${line}\n`;
    if (pending.length > 65_536) await flush();
  }
  await flush();
}

/** The values that JSON has no form for become strings. */
function portable(value: unknown): unknown {
  if (typeof value === "bigint") return String(value);
  if (value instanceof Date) return value.toISOString();
  return value instanceof Uint8Array ? Buffer.from(value).toString("base64") : value;
}

function replacer(this: Row, key: string): unknown {
  return portable(this[key]);
}

export function toJson(value: unknown): string {
  return escapeControls(JSON.stringify(value, replacer));
}

export function toIndentedJson(value: unknown): string {
  return JSON.stringify(value, replacer, 2).replace(/[^\n]+/g, escapeControls);
}

export function toText(value: unknown): string {
  const plain = portable(value);
  return typeof plain === "string" ? escapeControls(plain) : toJson(plain);
}

/** Text that a spreadsheet would run gets a leading quote. */
export function toCsv(values: readonly unknown[]): string {
  // CSV's own quoting carries tabs and line breaks to a file or a pipe.
  const escaped = process.stdout.isTTY ? /.+/gs : /[^\t\r\n]+/g;
  const cells = values.map((value) => {
    if (value === null || typeof value === "number" || typeof value === "bigint") return value;
    return typeof value === "string" ? value.replace(escaped, escapeControls) : toText(value);
  });
  return stringify([cells], { eof: false, escape_formulas: true, quoted_match: /^$|[\r\n]/ });
}

const ROWS_TO_MEASURE = 200;
const WIDEST_COLUMN = 60;

/** Aligns columns by the first rows, so that the rest can stream. No value is cut short. */
export function* aligned(rows: Iterable<readonly string[]>): Generator<string> {
  const width = terminalWidth() ? exactWidth : roughWidth;
  const widths: number[] = [];
  const held: (readonly string[])[] = [];
  const pad = (cell: string, at: number): string =>
    cell + " ".repeat(Math.max(0, (widths[at] ?? 0) - width(cell)));
  const line = (row: readonly string[]): string => row.map(pad).join("  ").trimEnd();
  let seen = 0;
  for (const row of rows) {
    held.push(row);
    if (++seen <= ROWS_TO_MEASURE) {
      row.forEach((cell, at) => {
        widths[at] = Math.max(widths[at] ?? 0, Math.min(width(cell), WIDEST_COLUMN));
      });
    } else {
      yield* held.splice(0).map(line);
    }
  }
  yield* held.map(line);
}

const WIDE = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}]/gu;

/** Near enough for alignment. Scripts may depend on the padding that it gives. */
function roughWidth(text: string): number {
  return [...text.replace(/\p{Mn}/gu, "")].length + (text.match(WIDE)?.length ?? 0);
}
