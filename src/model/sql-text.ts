import { isUint8Array } from "node:util/types";

/** A value as SQLite holds it. */
export type Stored = string | number | bigint | Uint8Array | null;

export function quote(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function hex(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("hex");
}

/** For DDL, which cannot bind. Everywhere else values are parameters. */
export function literal(value: Stored): string {
  if (value === null) return "NULL";
  if (isUint8Array(value)) return `x'${hex(value)}'`;
  if (typeof value === "bigint" || Number.isSafeInteger(value)) return String(value);
  if (typeof value === "number") return value.toExponential();
  if (value.includes("\0")) return `CAST(${literal(Buffer.from(value))} AS TEXT)`;
  return `'${value.replaceAll("'", "''")}'`;
}

/** Joins operands as a balanced tree, since SQLite refuses an expression 1,000 levels deep. */
export function chain(operands: readonly string[], operator: string): string {
  if (operands.length <= 4) return operands.join(` ${operator} `);
  const half = operands.length >> 1;
  const left = chain(operands.slice(0, half), operator);
  return `(${left}) ${operator} (${chain(operands.slice(half), operator)})`;
}

/** SQLite ignores the case of ASCII letters, and of no others, in names and in LIKE. */
export function fold(text: string): string {
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

/** The current time in epoch milliseconds. `unixepoch('subsec')` is newer than SQLite 3.40. */
export const NOW = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)";
