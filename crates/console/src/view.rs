//! Draws the model. It does no I/O and changes nothing.

use crate::chrome;
use crate::model::Model;
use crate::paint::{Canvas, Rect, Regions, Rendered};
use crate::text::Tone;
use crate::theme::Theme;

const MIN_SIZE: (u16, u16) = (40, 12);

pub(crate) fn view(model: &Model, theme: &Theme, area: Rect) -> Rendered {
    let (context, mut canvas) = (&model.context, Canvas::new(area, theme));
    if area.width < MIN_SIZE.0 || area.height < MIN_SIZE.1 {
        let need = format!("asof needs a window of {} x {} or more", MIN_SIZE.0, MIN_SIZE.1);
        canvas.message(area, &[Tone::Dim.on(need)]);
        return canvas.finish();
    }
    let regions = Regions::of(area);
    let Regions { header, body, strip, .. } = regions;

    chrome::header(context, model.screens.shown, &mut canvas, header);
    model.screens.current().view(context, &mut canvas, body);
    chrome::strip(context, &mut canvas, strip);
    for dialog in &model.dialogs {
        canvas.fade(if dialog.is_prompt() { Rect::ZERO } else { body });
        dialog.view(context, &mut canvas, body);
    }
    if !model.front().is_prompt() {
        chrome::hints(model, &mut canvas, &regions);
    }
    chrome::notice(model, &mut canvas, body);
    canvas.finish()
}
