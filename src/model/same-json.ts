/** Equality of parsed JSON, whatever the order of keys. */
export function sameJson(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (typeof a !== "object" || typeof b !== "object" || a === null || b === null) return false;
  if (Array.isArray(a) || Array.isArray(b)) {
    if (!Array.isArray(a) || !Array.isArray(b) || a.length !== b.length) return false;
    return a.every((item, index) => sameJson(item, b[index]));
  }
  const keys = Object.keys(a);
  return (
    keys.length === Object.keys(b).length &&
    keys.every((key) => Object.hasOwn(b, key) && sameJson(a[key as never], b[key as never]))
  );
}

export function sameJsonText(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (typeof a !== "string" || typeof b !== "string" || plainlyDiffer(a, b)) return false;
  return sameJson(JSON.parse(a), JSON.parse(b));
}

const [QUOTE, BACKSLASH, COLON] = [0x22, 0x5c, 0x3a];
const SCALAR = /"[^"\\]*(?:\\.[^"\\]*)*"|[\w.+-]+/y;
const LONGEST_SCALAR_TEXT = 1_000_000;

/**
 * Tells most different documents apart without parsing them, whatever their spacing, escapes and
 * order of keys. Up to their first difference two texts say the same, so two values that begin
 * there are at one path. Failing that, equal documents have equally many strings.
 */
function plainlyDiffer(a: string, b: string): boolean {
  let token = 0;
  let inString = false;
  let at = 0;
  for (; at < a.length; at++) {
    const code = a.charCodeAt(at);
    if (code !== b.charCodeAt(at)) break;
    if (inString) {
      if (code === QUOTE) {
        inString = false;
        token = at + 1;
      } else if (code === BACKSLASH && a.charCodeAt(++at) !== b.charCodeAt(at)) break;
    } else if (code === QUOTE) {
      inString = true;
      token = at;
    } else if (endsToken(code)) {
      token = at + 1;
    }
  }
  const [x, y] = [scalarAt(a, token), scalarAt(b, token)];
  if (x !== undefined && y !== undefined && x !== y) return true;
  return countQuotes(a, token) !== countQuotes(b, token);
}

/** White space, a comma, a colon, a bracket or a brace. */
function endsToken(code: number): boolean {
  return (
    code <= 0x20 ||
    code === 0x2c ||
    code === COLON ||
    (code | 0x20) === 0x7b ||
    (code | 0x20) === 0x7d
  );
}

/** The string, number, boolean or null that begins at a place, unless it may be a key. */
function scalarAt(text: string, at: number): unknown {
  // The pattern takes stack for each escape.
  if (text.length > LONGEST_SCALAR_TEXT) return undefined;
  SCALAR.lastIndex = at;
  const [token] = SCALAR.exec(text) ?? [];
  if (token === undefined) return undefined;
  const next = text.charCodeAt(at + token.length);
  return next === COLON || next <= 0x20 ? undefined : JSON.parse(token);
}

function countQuotes(text: string, from: number): number {
  let quotes = 0;
  for (let at = from; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) quotes++;
    else if (code === BACKSLASH) at++;
  }
  return quotes;
}
