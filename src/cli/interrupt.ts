const exit = (): never => process.exit(0);

/** A store that is open readonly has nothing to finish. */
export function exitOnInterrupt(): void {
  process.on("SIGINT", exit);
}

/** For a command that writes: resolves at the first SIGINT or SIGTERM. A second one ends the process. */
export function interrupted(): Promise<void> {
  process.off("SIGINT", exit);
  return new Promise((resolve) => {
    for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => resolve());
  });
}
