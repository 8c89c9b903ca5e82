import { fold } from "../../model/sql-text.js";

const TOKEN =
  /--[^\n]*|\/\*[\s\S]*?(?:\*\/|$)|(?:'[^']*')+|(?:"[^"]*")+|(?:`[^`]*`)+|\[[^\]]*\]|[:@#]?(?!\ufeff)[\w$\u0080-\uffff]+|\S/g;

/**
 * The words of a statement that are outside all parentheses, in lower case and with their quotes.
 * That is enough to tell what it does and to which table, before SQLite has seen it: a PRAGMA can
 * take effect as soon as it is prepared.
 */
export function outerWords(sql: string): string[] {
  const words: string[] = [];
  let depth = 0;
  for (const [token] of sql.matchAll(TOKEN)) {
    if (token === ";" || token.startsWith("--") || token.startsWith("/*")) continue;
    if (depth === 0) words.push(fold(token));
    if (token === "(") depth++;
    else if (token === ")") depth--;
  }
  return words;
}

/** The name at `index`, without its quotes or a schema before it. */
export function nameAt(words: readonly string[], index: number): string {
  const word = words[words[index + 1] === "." ? index + 2 : index] ?? "";
  return /^["'`[]/.test(word) ? word.slice(1, -1) : word;
}

/** The table that a statement writes. INTO, UPDATE and DELETE are reserved, so the first one tells. */
export function targetOf(words: readonly string[]): string | undefined {
  const at = words.findIndex((word) => word === "into" || word === "update" || word === "delete");
  if (at < 0) return;
  if (words[at] === "delete") return nameAt(words, at + 2);
  return nameAt(words, words[at + 1] === "or" ? at + 3 : at + 1);
}
