import type { Column } from "../store/inspect.js";

const INTEGER = /^-?\d+$/;
const REAL = /^-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?$/i;
const BASE64 = /^(?:[a-z\d+/]{4})*(?:[a-z\d+/]{2}(?:==)?|[a-z\d+/]{3}=?)?$/i;

const PARSERS: Partial<Record<Column["type"], (text: string) => unknown>> = {
  bool: (text) => ({ true: true, false: false })[text],
  date: (text) => new Date(text),
  int: (text) => INTEGER.test(text) && Number(text),
  int64: (text) => INTEGER.test(text) && BigInt(text),
  real: (text) => REAL.test(text) && Number(text),
  bytes: (text) => BASE64.test(text) && Buffer.from(text, "base64"),
};

/** Reads a value as the command prints it. It is `undefined` where the text is not of the type. */
export function parseValue({ type, codec, at }: Column, text: string): unknown {
  const value = PARSERS[type] ? PARSERS[type](text) : text;
  return codec.encode(value, at) === undefined ? undefined : value;
}
