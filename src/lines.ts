const NEWLINE = 0x0a;

/** Cuts bytes into lines as they arrive. A line that never ends is never given. */
export class Lines {
  #rest: Buffer[] = [];

  get midLine(): boolean {
    return this.#rest.length > 0;
  }

  /** Each line is decoded by itself: a string as large as the chunk is slow to allocate. */
  push(chunk: Buffer): string[] {
    const lines: string[] = [];
    let start = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
      const line = this.midLine
        ? Buffer.concat([...this.#rest.splice(0), chunk.subarray(0, end)]).toString()
        : chunk.toString("utf8", start, end);
      if (line.trim()) lines.push(line);
      start = end + 1;
    }
    if (start < chunk.length) this.#rest.push(chunk.subarray(start));
    return lines;
  }
}
