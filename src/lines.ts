const NEWLINE = 0x0a;

/** Cuts bytes into lines as they arrive. A line that never ends is never given. */
export class Lines {
  #rest: Buffer[] = [];

  get midLine(): boolean {
    return this.#rest.length > 0;
  }

  push(chunk: Buffer): string[] {
    const end = chunk.lastIndexOf(NEWLINE) + 1;
    const text = end
      ? Buffer.concat([...this.#rest.splice(0), chunk.subarray(0, end)]).toString()
      : "";
    if (end < chunk.length) this.#rest.push(chunk.subarray(end));
    return text.split("\n").filter((line) => line.trim());
  }
}
