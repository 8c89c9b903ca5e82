// How many columns of a terminal text takes. The text has no control characters.
const ASCII = /^[ -~]*$/;
const INVISIBLE = /^[\p{Mn}\p{Me}\p{Cf}]+$/u;
const EMOJI = /^\p{Emoji_Presentation}|^\p{Emoji}(?:\ufe0f|\p{Emoji_Modifier})/u;
/** The blocks whose East Asian Width is wide or full. */
const WIDE =
  /^[\u1100-\u115f\u2329\u232a\u2e80-\u303e\u3041-\ua4cf\ua960-\ua97f\uac00-\ud7a3\uf900-\ufaff\ufe10-\ufe19\ufe30-\ufe6f\uff01-\uff60\uffe0-\uffe6\u{16fe0}-\u{1b2ff}\u{1f200}-\u{1f2ff}\u{20000}-\u{3fffd}]/u;
/** What joins a character and still takes a column: vowel signs, and half-width sound marks. */
const SPACING = /(?!^)[\p{Lo}\p{Mc}\uff9e\uff9f]/gu;

const segmenter = new Intl.Segmenter();

/** The width of the terminal, or `undefined` where the output goes to a file or a pipe. */
export function terminalWidth(): number | undefined {
  return process.stdout.isTTY ? process.stdout.columns || 80 : undefined;
}

function widthOfCharacter(character: string): number {
  if (WIDE.test(character) || EMOJI.test(character)) return 2;
  return INVISIBLE.test(character) ? 0 : 1 + (character.match(SPACING)?.length ?? 0);
}

export function width(text: string): number {
  if (ASCII.test(text)) return text.length;
  let sum = 0;
  for (const { segment } of segmenter.segment(text)) sum += widthOfCharacter(segment);
  return sum;
}

/** The longest start of the text that fits, in whole characters. */
function head(text: string, room: number): string {
  if (ASCII.test(text.slice(0, room + 1))) return text.slice(0, room);
  let used = 0;
  // The segmenter takes time in the length of its input, for each character.
  const start = text.slice(0, 16 * (room + 2));
  for (const { segment, index } of segmenter.segment(start)) {
    used += widthOfCharacter(segment);
    if (used > room) return text.slice(0, index);
  }
  return start;
}

export function cut(text: string, room: number): string {
  const most = Math.max(room, 1);
  return head(text, most) === text ? text : `${head(text, most - 1)}…`;
}

export function pad(text: string, room: number): string {
  return text + " ".repeat(Math.max(0, room - width(text)));
}

export function wrap(text: string, room: number): string[] {
  const lines: string[] = [];
  let rest = text;
  do {
    const line = head(rest, Math.max(room, 2)) || rest;
    lines.push(line);
    rest = rest.slice(line.length);
  } while (rest);
  return lines;
}

/** As `wrap`, for prose: only a word that is wider than the room is broken. */
export function wrapWords(text: string, room: number): string[] {
  const lines: string[] = [];
  for (const word of text.split(" ")) {
    const longer = `${lines.at(-1)} ${word}`;
    if (lines.length && width(longer) <= room) lines[lines.length - 1] = longer;
    else lines.push(...wrap(word, room));
  }
  return lines;
}
