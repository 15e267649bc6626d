// A page that is opened from disk may not start a worker from a file, so search would fail.
// It may start one from text. build.py puts the search worker's source in place of SOURCE.
if (location.protocol === "file:") {
  const script = new Blob([SOURCE], { type: "text/javascript" });
  window.Worker = class extends Worker {
    constructor() {
      super(URL.createObjectURL(script));
    }
  };
}
