import { hash } from "node:crypto";
import type { Stored } from "./sql-text.js";

/** Each part is prefixed with its length, so that ("ab", "c") and ("a", "bc") differ. */
export function generateKey(parts: readonly Stored[]): string {
  const text = parts.map((part) => `${Buffer.byteLength(String(part))}:${part}`).join("");
  return hash("sha1", text);
}
