import { fold } from "../model/sql-text.js";

/** The test of text against a LIKE pattern. */
export function likeTest(pattern: string): (text: string) => boolean {
  const characters = likeCharacters(pattern);
  return (text) => like(likeCharacters(text), characters);
}

/** SQLite takes U+FFFE and U+FFFF for U+FFFD up to 3.53, and tells them apart from 3.54 on. */
export function dependsOnVersion(pattern: string): boolean {
  return /[\ufffd-\uffff]/.test(pattern);
}

/** Text as LIKE reads it: up to a NUL, with two noncharacters taken for U+FFFD. */
function likeCharacters(text: string): string[] {
  const [visible = ""] = text.split("\0", 1);
  return [...fold(visible).replace(/[\ufffe\uffff]/g, "\ufffd")];
}

/** Goes back only to the latest `%`, so that no pattern takes exponential time. */
function like(text: readonly string[], pattern: readonly string[]): boolean {
  let next = 0;
  let retry: { next: number; at: number } | undefined;
  for (let at = 0; at < text.length; ) {
    if (pattern[next] === "%") {
      retry = { next: ++next, at };
    } else if (pattern[next] === "_" || pattern[next] === text[at]) {
      next++;
      at++;
    } else if (retry) {
      next = retry.next;
      at = ++retry.at;
    } else {
      return false;
    }
  }
  return pattern.slice(next).every((character) => character === "%");
}
