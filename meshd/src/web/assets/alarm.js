// Getting someone's attention: sound, vibration and notifications, as far as the browser allows them.

const TONE_S = 0.25;
/** In hertz. */
export const ALARM = [880, 660, 880, 660];

/** @type {AudioContext | undefined} */
let audio;

/** A browser lets a page sound only after someone has touched it, so call this when they have. */
export function allowSound() {
  (audio ??= new AudioContext()).resume();
}

/** Plays tones one after another, and vibrates with them. @param {number[]} tones */
export function sound(tones) {
  if (!audio) return;
  for (const [at, frequency] of tones.entries()) {
    const oscillator = new OscillatorNode(audio, { frequency, type: "triangle" });
    oscillator.connect(audio.destination);
    oscillator.start(audio.currentTime + at * TONE_S);
    oscillator.stop(audio.currentTime + (at + 0.8) * TONE_S);
  }
  navigator.vibrate?.(tones.flatMap(() => [200, 50]));
}

/** @param {string} title @param {string} body @param {string} tag Replaces an earlier notification that has it. */
export function notify(title, body, tag) {
  try {
    if (Notification.permission === "granted") new Notification(title, { body, tag });
  } catch {
    // Phones' browsers notify only from a service worker, which plain HTTP does not allow.
  }
}
