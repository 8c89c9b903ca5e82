const SLICE_MS = 10;
const QUICK_MS = 0.05;
const LONGEST_STRIDE = 16;

/** Tells a watch when it has had the thread long enough. */
export class Slice {
  #start = 0;
  #checked = 0;
  #stride = 1;
  #steps = 0;

  restart(): void {
    this.#start = this.#checked = performance.now();
  }

  /** Called after each step. Reading the clock costs more than a quick handler, so those go in strides. */
  isOver(): boolean {
    if (++this.#steps < this.#stride) return false;
    const now = performance.now();
    this.#stride = now - this.#checked < QUICK_MS ? Math.min(this.#stride * 2, LONGEST_STRIDE) : 1;
    this.#steps = 0;
    this.#checked = now;
    return now - this.#start > SLICE_MS;
  }
}
